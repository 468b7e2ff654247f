"""Showing and handing over results: the live view, the report, exports and plots."""

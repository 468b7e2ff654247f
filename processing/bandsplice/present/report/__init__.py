"""A recording's results as one HTML file that needs no script and no network."""

from bandsplice.present.report.page import write_report

__all__ = ["write_report"]

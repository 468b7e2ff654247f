"""Reaching capture hosts from the processing node. Nothing here is uploaded to them."""

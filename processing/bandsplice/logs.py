"""Public names whose code is in `bandsplice.io.logs`."""

from bandsplice.io.logs import LogReader

__all__ = ["LogReader"]

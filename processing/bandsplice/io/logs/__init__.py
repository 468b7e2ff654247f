"""Raw logs of other CSI tools, one module each in ``formats``; see docs/reference/logs.md."""

from bandsplice.io.logs.reader import LogReader
from bandsplice.io.logs.tables import log_sweeps, log_tables, two_way_tables

__all__ = ["LogReader", "log_sweeps", "log_tables", "two_way_tables"]

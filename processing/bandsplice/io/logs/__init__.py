"""Raw logs of other CSI tools, one module each in ``formats``. docs/logs.md says what is read."""

from bandsplice.io.logs.reader import LogReader
from bandsplice.io.logs.tables import log_sweeps, log_tables, two_way_tables

__all__ = ["LogReader", "log_sweeps", "log_tables", "two_way_tables"]

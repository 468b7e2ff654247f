"""Raw logs of the Intel 5300 and Atheros CSI tools. docs/logs.md describes what is read."""

from bandsplice.io.logs.reader import LogReader
from bandsplice.io.logs.tables import one_way_tables, two_way_tables

__all__ = ["LogReader", "one_way_tables", "two_way_tables"]

"""The registry of log formats. Those that are cheap to rule out come first."""

from bandsplice.io.logs.format import LogFormat
from bandsplice.io.logs.formats.atheros import AtherosLog
from bandsplice.io.logs.formats.intel import IntelLog

FORMATS: list[type[LogFormat]] = [
    IntelLog,
    AtherosLog,
]

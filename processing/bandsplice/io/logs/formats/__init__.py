"""The registry of log formats. Those that are cheap to rule out come first."""

from bandsplice.io.logs.format import LogFormat
from bandsplice.io.logs.formats.atheros import AtherosLog
from bandsplice.io.logs.formats.esp32 import Esp32Log
from bandsplice.io.logs.formats.feitcsi import FeitCsiLog
from bandsplice.io.logs.formats.intel import IntelLog
from bandsplice.io.logs.formats.matlab import MatlabLog
from bandsplice.io.logs.formats.nexmon import NexmonLog
from bandsplice.io.logs.formats.picoscenes import PicoScenesLog

FORMATS: list[type[LogFormat]] = [
    MatlabLog,
    NexmonLog,
    PicoScenesLog,
    FeitCsiLog,
    Esp32Log,
    IntelLog,
    AtherosLog,
]

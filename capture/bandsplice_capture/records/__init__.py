"""The cards' CSI records: check them, parse them through csiread, and encode them.

A record is what a log holds, less the length prefix: from the 0xbb code byte for ``intel5300``,
the body for ``ath9k``. CSI has axes (packet, receive antenna, stream, tone) and units of sqrt(mW),
with NaN for what was not measured. Encoding and parsing are inverses, up to the cards'
quantisation and their whole-decibel RSSI.
"""

from bandsplice_capture.records.atheros import encode_atheros
from bandsplice_capture.records.intel import encode_intel
from bandsplice_capture.records.layout import NICS, Layout, RecordError, Summary, subcarriers
from bandsplice_capture.records.parsing import Packets, check, parse, parse_many, peek

__all__ = [
    "NICS",
    "Layout",
    "Packets",
    "RecordError",
    "Summary",
    "check",
    "encode_atheros",
    "encode_intel",
    "parse",
    "parse_many",
    "peek",
    "subcarriers",
]

"""Traces: append-only MCAP recordings of raw NIC records; see docs/reference/formats.md."""

from bandsplice.io.trace.assembler import SweepAssembler
from bandsplice.io.trace.header import RadioEntry, TraceHeader
from bandsplice.io.trace.messages import Event
from bandsplice.io.trace.reader import TraceReader
from bandsplice.io.trace.writer import TraceWriteError, TraceWriter

__all__ = [
    "Event",
    "RadioEntry",
    "SweepAssembler",
    "TraceHeader",
    "TraceReader",
    "TraceWriteError",
    "TraceWriter",
]

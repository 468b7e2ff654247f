"""Traces: append-only MCAP recordings of raw NIC records. docs/formats.md gives the layout."""

from bandsplice.trace.assembler import SweepAssembler
from bandsplice.trace.header import Radio, TraceHeader
from bandsplice.trace.messages import Event
from bandsplice.trace.reader import TraceReader
from bandsplice.trace.writer import TraceWriteError, TraceWriter

__all__ = [
    "Event",
    "Radio",
    "SweepAssembler",
    "TraceHeader",
    "TraceReader",
    "TraceWriteError",
    "TraceWriter",
]

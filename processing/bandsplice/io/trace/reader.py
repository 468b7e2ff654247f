"""Reading a trace, whole, cut off or damaged, as a stream."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from bandsplice.io.inputs import open_input
from bandsplice.io.trace.container import EVENTS, RECORDS, Scanner, read_preamble
from bandsplice.io.trace.header import TraceHeader
from bandsplice.io.trace.messages import Event, unpack_event, unpack_record
from bandsplice_capture.errors import InputError
from bandsplice_capture.tagged import TaggedRecord


class TraceReader:
    """A trace's ``header``, and its records and events in the order written.

    Each iteration opens the file anew, and the counts below describe the latest one.

    Attributes:
        position, size: bytes read so far and in all, for showing progress.
        damaged_bytes: skipped in the middle of the file.
        truncated_bytes: after the last complete message, unless the trace was ``closed`` properly.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with open_input(self.path) as file:
            header = read_preamble(file, self.path)
            self._start = file.tell()
            self.size = file.seek(0, os.SEEK_END)
        self._cut_in_header = header is None
        self.header = header or TraceHeader()
        self.position = self.damaged_bytes = self.truncated_bytes = 0
        self.closed = False

    def __iter__(self) -> Iterator[TaggedRecord | Event]:
        return self._read({RECORDS, EVENTS})

    def records(self) -> Iterator[TaggedRecord]:
        return self._read({RECORDS})  # type: ignore[return-value]

    def events(self) -> Iterator[Event]:
        return self._read({EVENTS})  # type: ignore[return-value]

    def _read(self, channels: set[int]) -> Iterator[TaggedRecord | Event]:
        self.damaged_bytes = 0
        if self._cut_in_header:
            self.position = self.truncated_bytes = self.size
            return
        with open_input(self.path) as file:
            file.seek(self._start)
            scanner = Scanner(file)
            try:
                for channel, body in scanner:
                    self.position = scanner.end
                    if channel not in channels:
                        continue
                    try:
                        item = unpack_record(body) if channel == RECORDS else unpack_event(body)
                    except ValueError:
                        self.damaged_bytes += len(body)
                    else:
                        yield item
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from error
        self.position = self.size
        self.damaged_bytes += scanner.damaged_bytes
        self.truncated_bytes, self.closed = scanner.truncated_bytes, scanner.closed

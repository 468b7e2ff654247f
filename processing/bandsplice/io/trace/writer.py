"""Writing a trace, and carrying one on after a crash."""

from __future__ import annotations

import os
import stat
import time
from pathlib import Path
from types import TracebackType
from typing import Any

from bandsplice.io.trace.container import (
    ENDING,
    EVENTS,
    RECORDS,
    end_of_messages,
    message,
    preamble,
    read_preamble,
)
from bandsplice.io.trace.header import TraceHeader
from bandsplice.io.trace.messages import Event, pack_event, pack_record
from bandsplice_capture.errors import BandspliceError, InputError
from bandsplice_capture.tagged import TaggedRecord

_BUFFER_BYTES = 1 << 16


class TraceWriteError(BandspliceError):
    """The disk refused a write. What was written stays readable, and ``flush`` can be retried."""


class TraceWriter:
    """Appends records and events to a trace. One thread at a time may use it.

    An existing file is refused unless ``append`` or ``overwrite`` is set. Appending drops a
    cut-off tail and keeps the stored header, whose plan, radios and anchors must equal those
    given. Pass ``self.header`` to a ``SweepAssembler`` so that live and replay agree.

    Up to 64 KiB is buffered: ``flush`` before telling a sender that its records are safe.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        header: TraceHeader | None = None,
        *,
        append: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.path = Path(path)
        self.header = (header or TraceHeader()).as_written()
        self._buffer = bytearray(preamble(self.header))
        self._ended = False
        flags = os.O_CREAT | (0 if append or overwrite else os.O_EXCL)
        try:
            self._file = open(  # noqa: SIM115
                self.path, "r+b", 0, opener=lambda name, mode: os.open(name, mode | flags, 0o666)
            )
        except FileExistsError as error:
            raise InputError(f"{self.path} already exists; choose another name") from error
        except OSError as error:
            raise TraceWriteError(f"cannot write {self.path}: {error.strerror}") from error
        try:
            self._regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            if self._regular:
                self._lock()
                end = self._resume(compare=header is not None) if append else 0
                self._file.truncate(self._file.seek(end))
            self.flush()
        except BaseException:
            self._file.close()
            raise

    def _lock(self) -> None:
        try:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"{self.path} is being recorded by another process") from error
        except (ImportError, OSError):
            pass  # Windows and some network file systems have no such locks.

    def _resume(self, compare: bool) -> int:
        stored = read_preamble(self._file, self.path)
        if stored is None:
            return 0
        for name in ("channels", "exchanges", "radios", "anchors"):
            if compare and getattr(stored, name) != getattr(self.header, name):
                raise InputError(
                    f"cannot append to {self.path}: it was recorded with other {name}; "
                    "start a new trace"
                )
        self.header = stored
        self._buffer.clear()
        return end_of_messages(self._file)

    def write(self, record: TaggedRecord) -> None:
        """Add one record. If this raises, the record was not taken."""
        self._add(message(RECORDS, record.host_time_s, pack_record(record)))

    def event(self, kind: str, time_s: float | None = None, **details: Any) -> None:
        """Note something that happened, by default now. ``details`` are JSON values."""
        event = Event(time.time() if time_s is None else time_s, kind, details)
        self._add(message(EVENTS, event.time_s, pack_event(event)))

    def _add(self, data: bytes) -> None:
        if self._ended:
            raise ValueError(f"{self.path} is closed")
        if len(self._buffer) >= _BUFFER_BYTES:
            self.flush()
        self._buffer += data

    def flush(self, sync: bool = False) -> None:
        """Hand everything to the system, which outlives us; ``sync`` waits for the disk."""
        try:
            while self._buffer:
                # An interrupt between writing and trimming would repeat bytes on the next flush.
                start = self._file.tell() if self._regular else 0
                written = 0
                try:
                    written = self._file.write(self._buffer)
                finally:
                    del self._buffer[: self._file.tell() - start if self._regular else written]
            if sync and self._regular:
                os.fsync(self._file.fileno())
        except OSError as error:
            raise TraceWriteError(
                f"cannot write {self.path}: {error.strerror}; what was recorded so far is kept"
            ) from error

    def close(self) -> None:
        if self._ended:
            return
        self._ended = True
        self._buffer += ENDING
        with self._file:
            self.flush(sync=True)

    def __enter__(self) -> TraceWriter:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            self.close()
        except TraceWriteError:
            if error is None:
                raise

"""What an agent has produced and the node has not yet recorded."""

from __future__ import annotations

import threading
import time
from collections import deque
from typing import Any

from bandsplice_capture.stream import wire
from bandsplice_capture.tagged import TaggedRecord

# What Python spends on holding one item, so that the limit bounds real memory.
_OVERHEAD_BYTES = 130


class Spool:
    """Numbered items in memory, bounded in bytes. When it is full, the oldest go and are counted.

    Each item gets a Unix time in microseconds that is later than the one before, whatever happens
    to the host's clock. A restarted node can therefore name the last item it holds by its time.
    One thread may add while another takes.
    """

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.size_bytes = 0
        self.dropped = 0
        self.acknowledged = 0
        self.in_flight_bytes = 0
        self._oldest = 0
        self._sent: deque[tuple[int, bytes]] = deque()
        self._unsent: deque[tuple[int, bytes]] = deque()
        self._lock = threading.Lock()
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._latest_us = 0

    def add_record(self, record: TaggedRecord, heard_s: float) -> None:
        """``heard_s`` is on the monotonic clock, and replaces the record's ``host_time_s``."""
        time_us = self._stamp(heard_s)
        self._add(time_us, wire.pack_record(record, time_us))

    def add_event(self, kind: str, fields: dict[str, Any]) -> None:
        time_us = self._stamp(time.monotonic())
        self._add(time_us, wire.pack_event(kind, fields, time_us))

    def take(self, limit_bytes: int) -> tuple[int, list[bytes]]:
        """The number of the first unsent item, and about ``limit_bytes`` of items from there."""
        with self._lock:
            first = self._oldest + len(self._sent)
            items = []
            while self._unsent and limit_bytes > 0:
                entry = self._unsent.popleft()
                self._sent.append(entry)
                items.append(entry[1])
                limit_bytes -= len(entry[1])
                self.in_flight_bytes += len(entry[1])
            return first, items

    def rewind(self, number: int = 0) -> None:
        """Offer again what was taken from ``number`` on, unless it has been acknowledged."""
        with self._lock:
            for _ in range(len(self._sent) - max(0, number - self._oldest)):
                self._unsent.appendleft(self._sent.pop())
                self.in_flight_bytes -= len(self._unsent[0][1])

    def acknowledge(self, recorded: int) -> None:
        """Forget the items before number ``recorded``."""
        with self._lock:
            self._forget_before(recorded)

    def resume_after(self, time_us: int) -> None:
        """Forget the item with this very stamp, if it is here, and those before it."""
        with self._lock:
            for offset, (stamp_us, _) in enumerate((*self._sent, *self._unsent)):
                if stamp_us >= time_us:
                    if stamp_us == time_us:
                        self._forget_before(self._oldest + offset + 1)
                    return

    def _stamp(self, monotonic_s: float) -> int:
        time_us = self._epoch_ns // 1000 + int(monotonic_s * 1e6)
        self._latest_us = max(time_us, self._latest_us + 1)
        return self._latest_us

    def _add(self, time_us: int, packed: bytes) -> None:
        with self._lock:
            self._unsent.append((time_us, packed))
            self.size_bytes += len(packed) + _OVERHEAD_BYTES
            while self.size_bytes > self.limit_bytes:
                self._pop_oldest()
                self.dropped += 1

    def _forget_before(self, number: int) -> None:
        number = min(number, self._oldest + len(self._sent) + len(self._unsent))
        self.acknowledged = max(self.acknowledged, number)
        while self._oldest < number:
            self._pop_oldest()

    def _pop_oldest(self) -> None:
        if self._sent:
            size = len(self._sent.popleft()[1])
            self.in_flight_bytes -= size
        else:
            size = len(self._unsent.popleft()[1])
        self.size_bytes -= size + _OVERHEAD_BYTES
        self._oldest += 1

"""The sweeps that wait for the estimator. When it falls behind, only the newest are kept."""

from __future__ import annotations

import threading
import time
from collections import Counter, deque
from typing import NamedTuple

from bandsplice.model.table import PacketTable

MAX_LAG_S = 1.0
MAX_WAITING = 8
# A minute of four links. Beyond it the follower meets a gap, as it would after lost packets.
MAX_DWELLS = 1200


class _Waiting(NamedTuple):
    since_s: float
    packets: PacketTable


class Backlog:
    """``put`` never blocks. A short burst is worked through; a lag of ``MAX_LAG_S`` is skipped.

    Links are served in the order in which they began to wait, so none starves another.
    While ``following``, a table on one channel is a dwell, however many packets it lost. Those
    wait apart, in ``dwells``, since the phase needs every one.
    """

    def __init__(self, following: bool = False) -> None:
        self._following = following
        self.received = 0
        self.dwells: deque[PacketTable] = deque(maxlen=MAX_DWELLS)
        self._links: dict[str, deque[_Waiting]] = {}
        self._skipped: Counter[str] = Counter()
        self._lock = threading.Lock()

    def put(self, packets: PacketTable) -> None:
        if self._following and (packets.center_hz == packets.center_hz[0]).all():
            self.dwells.append(packets)
            return
        with self._lock:
            self.received += 1
            waiting = self._links.setdefault(packets.responder, deque())
            waiting.append(_Waiting(time.monotonic(), packets))
            if len(waiting) > MAX_WAITING:
                self._skip_to_newest(packets.responder)

    def take(self, live: bool = True) -> tuple[PacketTable, int] | None:
        """The next sweep, and how many of its link were skipped just before it.

        Once the recording is no longer ``live``, there is nothing to catch up with.
        """
        with self._lock:
            if not self._links:
                return None
            name = next(iter(self._links))
            if live and time.monotonic() - self._links[name][0].since_s > MAX_LAG_S:
                self._skip_to_newest(name)
            waiting = self._links.pop(name)
            packets = waiting.popleft().packets
            if waiting:
                self._links[name] = waiting
            return packets, self._skipped.pop(name, 0)

    def _skip_to_newest(self, name: str) -> None:
        waiting = self._links[name]
        newest = _Waiting(waiting[0].since_s, waiting[-1].packets)
        self._skipped[name] += len(waiting) - 1
        self._links[name] = deque([newest])

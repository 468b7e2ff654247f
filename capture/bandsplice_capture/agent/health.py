"""The figures that an agent reports about itself."""

from __future__ import annotations

import math
import os
from collections import deque
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from bandsplice_capture.agent.config import Timing
from bandsplice_capture.radio.transceiver import Transceiver

try:
    import csiread  # noqa: F401 - loading it at the first report would stall a hop

    from bandsplice_capture import records

    _CAN_PARSE = True
except Exception:  # no wheel fits this host; only the signal levels need one
    _CAN_PARSE = False

_TIMINGS_KEPT, _TIMINGS_WEIGHED = 512, 40


def recent() -> deque[float]:
    return deque(maxlen=_TIMINGS_KEPT)


def quantile(times_s: deque[float], share: float = 0.9) -> float:
    """What that share of the latest times stay under; 0 if there are none."""
    ordered = sorted(islice(reversed(times_s), _TIMINGS_WEIGHED))
    return ordered[int(share * len(ordered))] if ordered else 0.0


@dataclass
class AgentHealth:
    """The radio's thread writes the fields and the sender's thread calls ``figures``.

    Attributes:
        reply_s: from reading a probe's CSI to having injected the answer.
        hop_overhead_s: the time that a hop takes, less the card's own retune.
        latest: the newest CSI record from each peer.
        round_trip_s, stamps, waits: the initiator's. For each responder, the times from a probe to
            its reply and the verdict on stamps; and the waits in force.
    """

    nic: str
    radio: Transceiver
    frames_heard: int = 0
    frames_without_csi: int = 0
    stale: int = 0
    records: int = 0
    sweeps: int = 0
    dwells: int = 0
    reply_s: deque[float] = field(default_factory=recent)
    hop_overhead_s: deque[float] = field(default_factory=recent)
    latest: dict[str, bytes] = field(default_factory=dict)
    round_trip_s: dict[str, deque[float]] = field(default_factory=dict)
    stamps: dict[str, str] = field(default_factory=dict)
    waits: Timing | None = None

    def figures(self) -> dict[str, Any]:
        power_mw = {peer: self._power_mw(record) for peer, record in list(self.latest.items())}
        return {
            **asdict(self.radio.counts),
            **{name: value for name, value in vars(self).items() if isinstance(value, int)},
            "rssi_dbm": {
                peer: _dbm(sum(one for one in mw if one > 0)) for peer, mw in power_mw.items()
            },
            "antenna_dbm": {peer: [_dbm(one) for one in mw] for peer, mw in power_mw.items()},
            "reply_median_s": _median(self.reply_s),
            "hop_overhead_median_s": _median(self.hop_overhead_s),
            "retune_median_s": _median(self.radio.retune_s),
            "retune_max_s": _longest(self.radio.retune_s),
            "round_trip_median_s": {peer: _median(s) for peer, s in self.round_trip_s.items()},
            "round_trip_max_s": {peer: _longest(s) for peer, s in self.round_trip_s.items()},
            "stamps": self.stamps.copy(),
            "waits": self.waits and asdict(self.waits),
            "rss_bytes": _resident_bytes(),
        }

    def _power_mw(self, record: bytes) -> list[float]:
        """For each receive antenna, from the CSI as csiread parses it. NaN = not in use."""
        if not _CAN_PARSE:
            return []
        csi = records.parse(self.nic, record, self.radio.big_endian).csi[0, :, 0]
        return (abs(csi) ** 2).mean(axis=1).tolist()


def _dbm(power_mw: float) -> float | None:
    return round(10 * math.log10(power_mw), 1) if 0 < power_mw < math.inf else None


def _median(values: deque[float]) -> float | None:
    ordered = sorted(values.copy())
    return ordered[len(ordered) // 2] if ordered else None


def _longest(values: deque[float]) -> float | None:
    return max(values.copy(), default=None)


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

"""The figures that an agent reports about itself."""

from __future__ import annotations

import math
import os
from collections import deque
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bandsplice_capture import records
from bandsplice_capture.radio.transceiver import RadioCounts

_TIMINGS_KEPT = 512


def _recent() -> deque[float]:
    return deque(maxlen=_TIMINGS_KEPT)


@dataclass
class AgentHealth:
    """The radio's thread writes the fields and the sender's thread calls ``figures``.

    Attributes:
        reply_s: from reading a probe's CSI to having injected the answer.
        hop_overhead_s: from a hop's last reply to the next hop's first probe, less the time
            that the card took to retune.
        latest: the newest CSI record from each peer.
    """

    nic: str
    radio: RadioCounts
    big_endian: bool = False
    frames_heard: int = 0
    frames_without_csi: int = 0
    stale: int = 0
    records: int = 0
    sweeps: int = 0
    reply_s: deque[float] = field(default_factory=_recent)
    hop_overhead_s: deque[float] = field(default_factory=_recent)
    latest: dict[str, bytes] = field(default_factory=dict)

    def figures(self) -> dict[str, Any]:
        power_mw = {peer: self._power_mw(record) for peer, record in list(self.latest.items())}
        return {
            **asdict(self.radio),
            **{name: value for name, value in vars(self).items() if isinstance(value, int)},
            "rssi_dbm": {peer: _dbm(np.nansum(mw)) for peer, mw in power_mw.items()},
            "antenna_dbm": {peer: [_dbm(one) for one in mw] for peer, mw in power_mw.items()},
            "reply_median_s": _median(self.reply_s),
            "hop_overhead_median_s": _median(self.hop_overhead_s),
            "rss_bytes": _resident_bytes(),
        }

    def _power_mw(self, record: bytes) -> np.ndarray:
        """Axes (receive antenna,), from the CSI as csiread parses it."""
        csi = records.parse(self.nic, record, self.big_endian).csi[0, :, 0]
        return np.mean(np.abs(csi) ** 2, axis=1)


def _dbm(power_mw: float) -> float | None:
    return round(10 * math.log10(power_mw), 1) if 0 < power_mw < math.inf else None


def _median(values: deque[float]) -> float | None:
    ordered = sorted(values.copy())
    return ordered[len(ordered) // 2] if ordered else None


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

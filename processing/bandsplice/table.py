"""The packet table: CSI from any radio, one row per received packet."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bandsplice.profiles import Profile

ROW_ARRAYS = ("csi", "center_hz", "reverse", "sweep", "time_s", "sent_time_s", "hop", "host_time_s")


@dataclass(frozen=True, eq=False, kw_only=True)
class PacketTable:
    """P packets of one link, in any order. A tone lies at center_hz + subcarrier * spacing_hz.

    Attributes:
        csi: (packet, initiator antenna, responder antenna, tone); NaN = not measured.
        subcarrier: (tone,) ascending indices.
        center_hz, reverse, sweep: (packet,). ``reverse`` is responder to initiator.
        time_s: (packet,) arrival on the receiving card's clock; None = instant exchanges.
        sent_time_s: (packet,) departure on the sending card's clock; NaN = unknown.
        hop: (packet,) tells apart two visits to one band within a sweep.
        host_time_s: (packet,) Unix time of arrival on the receiving host.
        profile: the profile stored with a trace; None = the shipped one named by ``nic``.
    """

    csi: np.ndarray
    subcarrier: np.ndarray
    spacing_hz: float
    center_hz: np.ndarray
    reverse: np.ndarray
    sweep: np.ndarray
    time_s: np.ndarray | None = None
    sent_time_s: np.ndarray | None = None
    hop: np.ndarray | None = None
    host_time_s: np.ndarray | None = None
    nic: str = "generic"
    initiator: str = ""
    responder: str = ""
    profile: Profile | None = None

    def __len__(self) -> int:
        return len(self.csi)

    def rows(self, index: np.ndarray | slice) -> PacketTable:
        columns = {name: getattr(self, name) for name in ROW_ARRAYS}
        kept: dict[str, Any] = {name: a[index] for name, a in columns.items() if a is not None}
        return replace(self, **kept)

    def sweeps(self) -> Iterator[PacketTable]:
        """One table per sweep, in ascending order, each keeping its rows' order."""
        order = np.argsort(self.sweep, kind="stable")
        for index in np.split(order, np.flatnonzero(np.diff(self.sweep[order])) + 1):
            if len(index):
                yield self.rows(index)

"""The step between cards and estimators: packets in, one `Sweep` of merged bands out."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bandsplice.bands import Band, Sweep
from bandsplice.cleaning.hops import sort_into_hops
from bandsplice.cleaning.merge import merge
from bandsplice.constants import part_of
from bandsplice.profiles import load_profile
from bandsplice.table import PacketTable

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration

__all__ = ["clean"]


def clean(packets: PacketTable, calibration: Calibration | None = None) -> Sweep:
    """Reduce one sweep's packets to the model of `Band`."""
    profile = packets.profile or load_profile(packets.nic)
    hops = sort_into_hops(packets)
    if hops is None:
        return Sweep(pairs={}, spacing_hz=packets.spacing_hz)
    merged = merge(hops, hops.csi, packets.subcarrier, exact_gain=profile.exact_gain)
    turn = np.add.reduceat(np.exp(1j * merged.phase_rad) * merged.kept, hops.first)
    mean = merged.mean * np.exp(1j * np.angle(turn))[:, None]
    offset_hz = packets.subcarrier * packets.spacing_hz
    slots: dict[tuple[int, int], list[int]] = {}
    for series, key in enumerate(zip(hops.pair.tolist(), hops.hop.tolist(), strict=True)):
        slots.setdefault(key, [-1, -1])[int(hops.reverse[series])] = series
    mean = np.vstack([mean, np.full(len(offset_hz), np.nan)])
    var = np.r_[merged.var, np.nan]
    pairs: dict[tuple[int, int], list[Band]] = {}
    for (pair, hop), (forward, reverse) in slots.items():
        tones = np.isfinite(mean[forward]) | np.isfinite(mean[reverse])
        center_hz = float(hops.center_hz[hop])
        known = packets.time_s is None and min(forward, reverse) >= 0
        pairs.setdefault(divmod(pair, packets.csi.shape[2]), []).append(
            Band(
                center_hz=center_hz,
                offset_hz=offset_hz[tones],
                forward=mean[forward, tones],
                reverse=mean[reverse, tones],
                forward_var=float(var[forward]),
                reverse_var=float(var[reverse]),
                turns=profile.parts[part_of(center_hz)].turns,
                phase_std_rad=0.0 if known else math.inf,
            )
        )
    return Sweep(
        pairs={pair: tuple(bands) for pair, bands in pairs.items()},
        spacing_hz=packets.spacing_hz,
        exact_gain=profile.exact_gain,
        hardware_delay=profile.has_chain_delay,
    )

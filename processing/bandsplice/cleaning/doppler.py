"""How fast the channel changes shape within a hop.

Paths that lengthen at different rates turn against each other. That shows even where their mean
rate is zero, as when a target walks behind a wall.
"""

from __future__ import annotations

import math

import numpy as np

from bandsplice.cleaning.hops import Hops
from bandsplice.cleaning.merge import Merged
from bandsplice.cleaning.robust import mean_by, median
from bandsplice.cleaning.two_way import SETTLING_M_S
from bandsplice.dsp.delays import best_slope, ramped
from bandsplice.dsp.shapes import polynomials
from bandsplice.model.constants import LIGHT_M_S

# Polynomials of one degree for each 5 MHz span the echoes within about 80 ns.
_MHZ_PER_DEGREE = 5
_LEAST_SIGMAS = 4.5


def speed_spread_m_s(
    hops: Hops, merged: Merged, time_s: np.ndarray, subcarrier: np.ndarray
) -> float:
    """|dH/dt| / |H| * c / (2 pi f), once each packet's delay, phase and gain are removed.

    0 unless the change along time stands out from the change that is not along it, which holds
    the noise and the cards' own jitter. NaN without three packets one way in a few hops.
    """
    if merged.residual is None:
        return math.nan
    series, count = hops.series, len(hops.first)
    time_s = time_s[hops.packet]
    usable = merged.averaged & np.isfinite(time_s)
    time_s = np.where(usable, time_s, 0)
    time_s = (time_s - mean_by(time_s, 1.0 * usable, series, count)[series]) * usable
    lever = np.bincount(series, time_s**2)
    packets = np.bincount(series, usable)
    # A clock that jumped within a hop leaves packets seconds apart.
    good = (packets >= 3) & (lever > 0) & (lever < 100 * median(lever))
    if good.sum() < 4:
        return math.nan

    slope = best_slope(np.nan_to_num(merged.mean), subcarrier)[0]
    centred = ramped(merged.residual, usable.astype(complex), subcarrier, -slope[series])
    along, total, terms = np.zeros(count), np.zeros(count), np.ones(count)
    for width_mhz in set(hops.width_mhz.tolist()):
        mine = hops.width_mhz[hops.hop] == width_mhz
        tones = np.isfinite(merged.mean[mine]).any(axis=0)
        shapes = centred[:, tones] @ polynomials(
            subcarrier[tones], min(width_mhz, 320) // _MHZ_PER_DEGREE
        )
        trend = np.add.reduceat(shapes * time_s[:, None], hops.first)
        along[mine] = ((np.abs(trend) ** 2).sum(axis=1) / np.maximum(lever, 1e-30))[mine]
        total[mine] = np.bincount(series, (np.abs(shapes) ** 2).sum(axis=1))[mine]
        terms[mine] = max(shapes.shape[1] - 1.5, 1)

    # Residuals are relative to the signal, so that a hop in a fade must count for less.
    tones = np.isfinite(merged.mean).sum(axis=1)
    white = np.bincount(series, (np.abs(centred) ** 2).sum(axis=1)) - total
    weight = good / np.maximum(white / np.maximum((packets - 1) * tones, 1), 1e-8)
    spare = (packets - 2) * good
    noise = float(weight @ (total - along)) / float(spare @ terms)
    excess = float(weight @ along) - noise * float(good @ terms)
    std = noise * math.sqrt(good @ terms * (1 + (good @ terms) / (spare @ terms)))
    if excess <= _LEAST_SIGMAS * std:
        return 0.0
    per_speed = 2 * np.pi * hops.center_hz[hops.hop] / LIGHT_M_S
    spread = math.sqrt(excess / max(float(weight @ (lever * tones * per_speed**2)), 1e-30))
    return spread if spread > SETTLING_M_S else 0.0

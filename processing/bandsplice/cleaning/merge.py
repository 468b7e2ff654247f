"""Align the packets of each series in delay, gain and phase, and average them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.cleaning.hops import Hops
from bandsplice.cleaning.robust import median_by
from bandsplice.dsp.delays import best_slope, ramped

# A packet is left out if its misfit is this many times that of its series' typical packet.
_OUTLIER_RATIO = 4.0
# Misfits below this share of a packet's power are rounding, and mark no outlier.
_LEAST_MISFIT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Merged:
    """Row k of series s is about g_k mean[s] exp(j phase_rad[k] + j slope_k subcarrier).

    Attributes:
        mean: (series, tone); NaN = not measured. A lone packet is passed on untouched.
        var: (series,) noise power per tone of ``mean``; NaN for a lone packet.
        phase_rad, phase_var: (row,) phase at the band's centre, and its variance from noise.
        kept: (row,) false for an outlier.
        residual: (row, tone) an aligned packet of unit power, less its series' mean.
    """

    mean: np.ndarray
    var: np.ndarray
    phase_rad: np.ndarray
    phase_var: np.ndarray
    kept: np.ndarray
    residual: np.ndarray | None = None


def merge(hops: Hops, subcarrier: np.ndarray) -> Merged:
    csi, rows, series, first = hops.csi, len(hops.csi), hops.series, hops.first
    if rows == len(first):
        return Merged(
            mean=np.where(hops.measured, csi, np.nan),
            var=np.full(rows, np.nan),
            phase_rad=np.zeros(rows),
            phase_var=np.zeros(rows),
            kept=np.ones(rows, bool),
        )
    tones = hops.measured.sum(axis=1)
    level = np.sqrt(_power(csi).sum(axis=1) / tones)
    unit = csi / level[:, None]

    anchor = _most_typical(np.abs(unit), hops)
    slope, match = best_slope(unit * unit[anchor[series]].conj(), subcarrier)
    slope[anchor], match[anchor] = 0, 1
    aligned = ramped(unit, np.exp(-1j * np.angle(match)), subcarrier, -slope)

    shared = hops.measured & hops.measured[anchor[series]]
    misfit = (_power(aligned - aligned[anchor[series]]) * shared).sum(axis=1) / tones
    misfit[anchor] = np.nan
    typical = np.maximum(median_by(misfit, series, len(first)), _LEAST_MISFIT)
    weight = np.where(misfit > _OUTLIER_RATIO * typical[series], 0.0, 1.0)
    mean = _average(aligned, weight, hops)
    count = np.bincount(series, weight)
    # Each packet has lent its delay, gain and phase: one and a half complex tones.
    freedom = np.bincount(series, weight * np.maximum(tones - 1.5, 0)) * (count - 1) / count
    residual = (aligned - mean[series]) * hops.measured
    energy = np.bincount(series, weight * _power(residual).sum(axis=1))
    packet_var = np.divide(energy, freedom, out=np.full(len(first), np.nan), where=freedom > 0)

    scale = np.bincount(series, weight * level) / count
    seen = np.logical_or.reduceat(hops.measured & (weight > 0)[:, None], first)
    mean = np.where(seen, mean * scale[:, None], np.nan)
    lone = first[np.bincount(series) == 1]
    mean[series[lone]] = np.where(hops.measured[lone], csi[lone], np.nan)
    return Merged(
        mean=mean,
        var=packet_var * scale**2 / count,
        phase_rad=np.angle(match),
        phase_var=np.nan_to_num(packet_var)[series] / (2 * tones),
        kept=weight > 0,
        residual=residual,
    )


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _average(aligned: np.ndarray, weight: np.ndarray, hops: Hops) -> np.ndarray:
    total = np.add.reduceat(hops.measured * weight[:, None], hops.first)
    return np.add.reduceat(aligned * weight[:, None], hops.first) * (1 / np.maximum(total, 1e-30))


def _most_typical(magnitude: np.ndarray, hops: Hops) -> np.ndarray:
    """Per series, the row whose magnitudes lie nearest the series' mean."""
    mean = np.add.reduceat(magnitude, hops.first) / np.bincount(hops.series)[:, None]
    distance = ((magnitude - mean[hops.series]) ** 2).sum(axis=1)
    return np.lexsort((distance, -hops.measured.sum(axis=1), hops.series))[hops.first]

"""A filter shape from bands whose channel is one strong path and a few weak echoes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.dsp.delays import best_slope, levelled, ramped
from bandsplice.model.calibration import Shape

_OUTLIER_RATIO = 8.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeFit:
    """Band b is about g shape exp(j phase_rad[b] + j slope subcarrier), for some g and slope.

    Attributes:
        shape: (tone,) of unit mean power and with no mean phase or slope; NaN = not measured.
        by_channel: (channel, tone) each channel's mean over the shape, by ascending label.
        ripple: the power by which a channel's mean strays from the shape: echoes, mostly.
        error: the expected power of the shape's own error.
    """

    subcarrier: np.ndarray
    shape: np.ndarray
    phase_rad: np.ndarray
    by_channel: np.ndarray
    ripple: float
    error: float

    def stored(self) -> Shape:
        known = np.isfinite(self.shape)
        return Shape(
            subcarrier=tuple(self.subcarrier[known].astype(int).tolist()),
            gain_db=tuple(np.round(20 * np.log10(np.abs(self.shape[known])), 4).tolist()),
            phase_rad=tuple(np.round(np.unwrap(np.angle(self.shape[known])), 5).tolist()),
        )


def fit_shape(
    csi: np.ndarray, subcarrier: np.ndarray, channel: np.ndarray, independent: float = 1.0
) -> ShapeFit:
    """Average ``csi``, axes (band, tone), once each band's delay, gain and phase are removed.

    An echo turns from one channel to the next and averages out; the filter does not.
    ``channel`` (band,) labels the bands that saw the same echoes, and ``independent`` says how
    many unrelated sets of echoes those labels are worth.
    """
    measured = np.isfinite(csi)
    used = (measured & (csi != 0)).sum(axis=0) > len(csi) / 2
    used |= not used.any() and measured.any(axis=0)
    measured, tone = measured[:, used], subcarrier[used]
    values = np.where(measured, csi[:, used], 0)
    values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    labels, channel = np.unique(channel, return_inverse=True)

    shape, weight = np.ones(len(tone), complex), np.ones(len(values))
    for _ in range(4):
        slope, match = best_slope(values * shape.conj(), tone)
        gain = np.maximum(np.abs(match), 1e-9) / np.maximum(measured @ np.abs(shape) ** 2, 1e-9)
        aligned = ramped(values, np.exp(-1j * np.angle(match)) / gain, tone, -slope)
        misfit = (np.abs(aligned - shape) ** 2 * measured).sum(axis=1) / np.maximum(
            measured.sum(axis=1), 1
        )
        weight = 1.0 * (misfit <= _OUTLIER_RATIO * np.median(misfit) + 1e-9)
        total, count = (
            np.zeros((len(labels), len(tone)), complex),
            np.zeros((len(labels), len(tone))),
        )
        np.add.at(total, channel, aligned * weight[:, None])
        np.add.at(count, channel, measured * weight[:, None])
        by_channel, seen = total / np.maximum(count, 1), count > 0
        mean = by_channel.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        ripple = float(np.mean(np.abs(by_channel - mean)[seen] ** 2))
        shape = levelled(mean[None], tone)[0] / np.sqrt(np.mean(np.abs(mean) ** 2))

    full = np.full(len(subcarrier), np.nan, complex)
    full[used] = np.where(np.abs(shape) > 1e-4, shape, np.nan)
    relative = np.ones((len(labels), len(subcarrier)), complex)
    np.divide(by_channel, mean, out=by_channel, where=np.abs(mean) > 1e-4)
    relative[:, used] = np.where(seen & (np.abs(by_channel) > 1e-4), by_channel, 1)
    return ShapeFit(
        subcarrier=subcarrier,
        shape=full,
        phase_rad=np.angle(best_slope(values * shape.conj(), tone)[1]),
        by_channel=relative,
        ripple=ripple,
        error=ripple / max(independent - 1, 0.25),
    )

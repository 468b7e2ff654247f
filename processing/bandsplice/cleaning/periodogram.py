"""The clock errors that could explain a set of phase steps."""

from __future__ import annotations

import numpy as np

LARGEST_CLOCK_ERROR = 60e-6
MOST_CYCLES = 6e8
# Carrier cycles per bin: a quarter turn at the largest clock error.
_BIN_CYCLES = 0.25 / LARGEST_CLOCK_ERROR
_PEAKS = 16


def likely_clock_errors(cycles: np.ndarray, phasor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest peaks of Re sum(phasor exp(-j 2 pi error cycles)), best first, and their heights.

    Both arguments have axes (term,), with 0 <= ``cycles`` <= ``MOST_CYCLES``.
    """
    place = cycles / _BIN_CYCLES
    size = 1 << int(np.log2(max(5 * place.max(), 256)) + 1)
    below = place.astype(int)
    binned = np.zeros(size // 2 + 1, np.complex64)
    np.add.at(binned, below, phasor * (below + 1 - place))
    np.add.at(binned, below + 1, phasor * (place - below))
    binned[0] *= 2
    reach = size // 4
    height = np.roll(np.fft.hfft(binned, size), reach)[: 2 * reach + 1]
    inner = height[1:-1]
    peak = np.flatnonzero((inner >= height[:-2]) & (inner >= height[2:])) + 1
    if not len(peak):
        peak = np.array([np.argmax(height)])
    if len(peak) > _PEAKS:
        peak = peak[np.argpartition(height[peak], -_PEAKS)[-_PEAKS:]]

    step = 1 / (size * _BIN_CYCLES)
    error, angle = (peak - reach) * step, 2 * np.pi * cycles
    for _ in range(2):
        turned = phasor * np.exp(-1j * error[:, None] * angle)
        rise, curvature = turned.imag @ angle, np.maximum(turned.real @ angle**2, 1e-9)
        change = np.clip(rise / curvature, -step, step)
        error = error + change
    score = turned.real.sum(axis=1) + change * (rise - curvature * change / 2)
    order = np.argsort(-score)
    return error[order], score[order]

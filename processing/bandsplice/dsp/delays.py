"""Delays as phase ramps over tones: applying them, and finding the strongest."""

from __future__ import annotations

import numpy as np
from scipy import fft

from bandsplice.dsp.compiled import kernel, unit


def phasors(omega: np.ndarray, grid_s: np.ndarray) -> np.ndarray:
    """exp(j omega grid_s) with axes (omega, grid), for an evenly spaced grid."""
    steps = np.empty((len(omega), len(grid_s)), complex)
    steps[:, 0] = np.exp(1j * omega * grid_s[0])
    steps[:, 1:] = np.exp(1j * omega * (grid_s[-1] - grid_s[0]) / max(len(grid_s) - 1, 1))[:, None]
    return np.cumprod(steps, axis=1, out=steps)


@kernel
def ramped(
    value: np.ndarray, gain: np.ndarray, tone: np.ndarray, step_rad: np.ndarray
) -> np.ndarray:
    """value gain exp(j step_rad tone), axes (band, tone), by stepping from tone to tone."""
    result = np.empty_like(value)
    for band in range(len(value)):
        step, at = unit(step_rad[band]), tone[0]
        turn = gain[band] * unit(step_rad[band] * at)
        for k in range(len(tone)):
            while at < tone[k]:
                turn *= step
                at += 1
            result[band, k] = value[band, k] * turn
    return result


def turned_sums(
    values: np.ndarray, tone: np.ndarray, spacing_hz: float, delay_s: np.ndarray
) -> np.ndarray:
    """Sums over tones of values exp(j omega delay_s) omega^n, axes (row, n = 0, 1, 2)."""
    step_rad = 2 * np.pi * spacing_hz
    turned = ramped(values, np.ones(len(values), complex), tone, step_rad * delay_s)
    return turned @ np.vander(step_rad * tone, 3, increasing=True)


def peak_delay_s(values: np.ndarray, tone: np.ndarray, spacing_hz: float) -> np.ndarray:
    """The d that maximises |sum of values exp(j 2 pi d f)|; ``values`` has axes (row, tone)."""
    step = int(np.gcd.reduce(np.diff(tone)))
    size = fft.next_fast_len(4 * int(tone[-1] - tone[0]) // step)
    padded = np.zeros((len(values), size), np.complex64)
    padded[:, (tone - tone[0]) // step] = values / (abs(values).max(axis=1, keepdims=True) + 1e-300)
    peak = np.argmax(abs(fft.ifft(padded)), axis=1)
    delay_s = ((peak / size + 0.5) % 1 - 0.5) / (step * spacing_hz)
    limit_s = 0.5 / (size * step * spacing_hz)
    for _ in range(2):
        s0, s1, s2 = turned_sums(values, tone, spacing_hz, delay_s).T
        curvature = np.maximum((s2 * s0.conj()).real - abs(s1) ** 2, 1e-300)
        limit = limit_s * curvature
        delay_s -= np.minimum(np.maximum((s1 * s0.conj()).imag, -limit), limit) / curvature
    return delay_s

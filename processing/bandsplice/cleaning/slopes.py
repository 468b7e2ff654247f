"""Linear phase across a band's tones, which is what a delay leaves."""

from __future__ import annotations

import numpy as np


def ramp(
    slope: np.ndarray, subcarrier: np.ndarray, phase_rad: np.ndarray | float = 0.0
) -> np.ndarray:
    """exp(j slope subcarrier + j phase_rad), axes (row, tone), good to about 1e-6."""
    turns = (slope[:, None] * subcarrier + np.reshape(phase_rad, (-1, 1))) * (0.5 / np.pi)
    # Single-precision sines are ten times faster, and exact enough once whole turns are gone.
    angle = ((turns - np.rint(turns)) * (2 * np.pi)).astype(np.float32)
    result = np.empty(angle.shape, complex)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def best_slope(
    values: np.ndarray, subcarrier: np.ndarray, limit: float = np.pi
) -> tuple[np.ndarray, np.ndarray]:
    """Per row, the slope within +-``limit`` rad a tone that maximises the coherent sum.

    ``values`` has axes (row, tone), with 0 where nothing was measured. Returns the slope and
    sum(values exp(-j slope subcarrier)), both with axes (row,).
    """
    tone = subcarrier.astype(float)
    step = np.pi / max(float(np.ptp(tone)), 1.0) / 1.5
    grid = step * np.arange(-int(limit / step), int(limit / step) + 1)
    height = np.abs(values.astype(np.complex64) @ ramp(-grid, tone).T.astype(np.complex64))
    # Thinned tones alias the delay: of equal peaks, take the one nearest zero.
    slope = grid[np.argmax(height * (1 - 0.03 * np.abs(grid)), axis=1)]
    powers = np.stack([np.ones_like(tone), tone, tone**2], axis=1).astype(complex)
    for _ in range(3):
        total, first, second = ((values * ramp(-slope, tone)) @ powers).T
        curvature = (second * total.conj()).real - np.abs(first) ** 2
        rise = (first * total.conj()).imag
        peaked = curvature > 1e-6 * np.abs(total) ** 2
        change = np.clip(
            np.divide(rise, curvature, out=np.zeros(len(rise)), where=peaked), -step, step
        )
        slope = slope + change
    return slope, total - 1j * change * first - change**2 / 2 * second

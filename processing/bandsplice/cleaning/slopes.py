"""Linear phase across a band's tones, which is what a delay leaves."""

from __future__ import annotations

import numpy as np
from scipy.fft import fft, next_fast_len

from bandsplice_capture.errors import InputError

_SPARSEST = 16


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


def best_slope(values: np.ndarray, subcarrier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per row, the slope in radians a tone that maximises the coherent sum.

    ``values`` has axes (row, tone), with 0 where nothing was measured, and magnitudes that single
    precision can hold. Returns the slope and sum(values exp(-j slope subcarrier)), axes (row,).
    """
    tone = subcarrier.astype(float)
    span = int(np.ptp(tone))
    if span > _SPARSEST * max(len(tone), 16):
        raise InputError(
            f"{len(tone)} tones that span {span} subcarriers are too sparse to align (the limit is "
            f"one in {_SPARSEST}); give a spacing_hz at which the indices lie closer together"
        )
    size = next_fast_len(3 * span + 3)
    padded = np.zeros((len(values), size), np.complex64)
    padded[:, subcarrier.astype(int) % size] = values
    step, grid = 2 * np.pi / size, 2 * np.pi * np.fft.fftfreq(size)
    # Thinned tones alias the delay: of equal peaks, take the one nearest zero.
    favour = (1 - 0.08 * np.abs(grid)).astype(np.float32)
    slope = grid[np.argmax(np.abs(fft(padded, overwrite_x=True)) * favour, axis=1)]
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

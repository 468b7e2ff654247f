"""Paths as complex exponentials over any frequencies, and their sums on a grid of delays."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bandsplice_capture.errors import InputError

MOST_DELAYS = 4_000_000


def steering(freq_hz: np.ndarray, delay_s: np.ndarray) -> np.ndarray:
    """exp(-j 2 pi f tau), with axes (frequency, delay)."""
    return np.exp(-2j * np.pi * np.multiply.outer(freq_hz, delay_s))


def delay_grid(start_s: float, stop_s: float, step_s: float) -> np.ndarray:
    count = max(3, math.ceil((stop_s - start_s) / step_s) + 1)
    if count > MOST_DELAYS:
        raise InputError(
            f"the bands span so much spectrum that the search needs {count} delays, over the "
            f"limit of {MOST_DELAYS}; check the band centres or lower the maximum range"
        )
    return start_s + step_s * np.arange(count)


def correlator(freq_hz: np.ndarray, grid_s: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map from values (frequency,) to sum of value * exp(j 2 pi f tau) on an even grid.

    Splitting each delay into a coarse and a fine part keeps the tables at sqrt(grid) columns.
    """
    block = math.isqrt(len(grid_s)) + 1
    coarse = steering(freq_hz, -grid_s[::block]).T
    fine = steering(freq_hz, grid_s[0] - grid_s[:block])
    return lambda value: ((coarse * value) @ fine).ravel()[: len(grid_s)]


def rms_delay_spread_s(delay_s: np.ndarray, power: np.ndarray) -> float:
    mean_s = np.average(delay_s, weights=power)
    return math.sqrt(np.average((delay_s - mean_s) ** 2, weights=power))

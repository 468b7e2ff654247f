"""Peaks of a sampled curve."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def ranked(score: np.ndarray, tie: float = 1e-9) -> np.ndarray:
    """Indices from the highest score down, the same on any processor.

    Scores within ``tie`` times the largest are equal but for rounding, and keep their order.
    """
    order = np.argsort(-score)
    falls = -np.diff(score[order], prepend=np.inf) > tie * np.abs(score).max(initial=0)
    return order[np.lexsort((order, np.cumsum(falls)))]


def highest_peaks(score: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` highest local maxima, highest first."""
    padded = np.concatenate([[-np.inf], score, [-np.inf]])
    peaks = np.flatnonzero((score > padded[:-2]) & (score >= padded[2:]))
    return peaks[ranked(score[peaks])[:count]]


def vertex(before: np.ndarray, at: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The top of the parabola through three even samples, in steps from the middle one."""
    curvature = np.minimum(before - 2 * at + after, -1e-300)
    return np.clip((before - after) / 2, curvature, -curvature) / curvature


def polish(
    height: Callable[[np.ndarray], np.ndarray], delay_s: np.ndarray, step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move grid peaks onto the true peaks of ``height``. Returns their delays and heights."""
    for width_s in (step_s, step_s / 8):
        around_s = np.concatenate([delay_s - width_s, delay_s, delay_s + width_s])
        delay_s = delay_s + width_s * vertex(*height(around_s).reshape(3, -1))
    return delay_s, height(delay_s)

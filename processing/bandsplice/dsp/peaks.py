"""Peaks of a sampled curve."""

from __future__ import annotations

import numpy as np


def highest_peaks(score: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` highest local maxima, highest first."""
    padded = np.concatenate([[-np.inf], score, [-np.inf]])
    peaks = np.flatnonzero((score > padded[:-2]) & (score >= padded[2:]))
    return peaks[np.argsort(-score[peaks], kind="stable")[:count]]

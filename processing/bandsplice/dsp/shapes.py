"""Smooth shapes across a band's tones."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander


def legendre(tone: np.ndarray, degree: int) -> np.ndarray:
    """Legendre terms that span the tones from first to last, axes (tone, degree 0 up)."""
    middle, reach = (tone[0] + tone[-1]) / 2, max((tone[-1] - tone[0]) / 2, 1)
    return legvander((tone - middle) / reach, degree)


def polynomials(tone: np.ndarray, degree: int) -> np.ndarray:
    """Like `legendre`, but orthonormal on these tones, and no more of them than tones."""
    return _polynomials(tone.astype(float).tobytes(), min(degree, len(tone) - 1))


@lru_cache(maxsize=32)
def _polynomials(tones: bytes, degree: int) -> np.ndarray:
    basis, triangle = np.linalg.qr(legendre(np.frombuffer(tones), degree))
    return basis * np.where(np.diag(triangle) < 0, -1, 1)

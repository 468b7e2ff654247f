"""Random streams named by keys, so that no draw depends on the order of any other."""

import hashlib

import numpy as np


def stream(*keys: object) -> np.random.Generator:
    digest = hashlib.sha256("\0".join(map(str, keys)).encode(errors="replace")).digest()
    return np.random.default_rng(int.from_bytes(digest[:16], "little"))


def complex_normal(rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian samples of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

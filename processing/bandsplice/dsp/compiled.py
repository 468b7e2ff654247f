"""Compiling the inner loops with Numba, once per installation, and what those loops share."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Numba raises its compile event only when the cache has no entry."""

    announced = False
    outlook = "later runs start at once"

    def on_start(self, compiling: event.Event) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("bandsplice.")
        if ours and not self.announced:
            self.announced = True
            print(f"Compiling the inner loops; {self.outlook}.", file=sys.stderr)

    def on_end(self, compiling: event.Event) -> None:
        """Nothing to say."""


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile on first call and keep the result on disk. Sums may be reordered."""
    flags = {"reassoc", "contract", "nsz", "arcp"}
    compiled = partial(numba.njit, function, fastmath=flags, nogil=True, error_model="numpy")
    try:
        return compiled(cache=True)
    except RuntimeError:
        # Neither the installation nor the home folder can be written to.
        _Announcer.outlook = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
        return compiled()


@kernel
def solve(matrix: np.ndarray, targets: np.ndarray) -> None:
    """Gaussian elimination in place, for a positive definite matrix."""
    size, columns = targets.shape
    for i in range(size):
        for j in range(i + 1, size):
            factor = matrix[j, i] / matrix[i, i]
            for k in range(i + 1, size):
                matrix[j, k] -= factor * matrix[i, k]
            for k in range(columns):
                targets[j, k] -= factor * targets[i, k]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            for k in range(columns):
                targets[i, k] -= matrix[i, j] * targets[j, k]
        for k in range(columns):
            targets[i, k] /= matrix[i, i]


@kernel
def unit(angle: float) -> complex:
    """exp(j angle)."""
    return complex(np.cos(angle), np.sin(angle))

"""Compiling the inner loops with Numba, once per installation."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call and keep the result on disk. Sums may be reordered."""
    flags = {"reassoc", "contract", "nsz", "arcp"}
    return numba.njit(cache=True, fastmath=flags, nogil=True, error_model="numpy")(function)


class _Announcer(event.Listener):
    """Numba raises its compile event only when the cache has no entry."""

    announced = False

    def on_start(self, compiling: event.Event) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.announced:
            self.announced = True
            print("Compiling the joint estimator; later runs start at once.", file=sys.stderr)

    def on_end(self, compiling: event.Event) -> None:
        """Nothing to say."""


event.register("numba:compile", _Announcer())

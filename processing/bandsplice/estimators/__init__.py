"""Estimators by name. Each is a module with ``estimate(sweep, options) -> Estimate``."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

from bandsplice_capture.errors import InputError

if TYPE_CHECKING:
    from bandsplice.estimators.options import Options
    from bandsplice.model.bands import Sweep
    from bandsplice.model.result import Estimate

DEFAULT_METHOD = "joint"
# Imported on first use, so that a command pays only for the solver it runs.
METHODS = {
    "joint": "bandsplice.estimators.joint",
    "paper": "bandsplice.estimators.baselines.paper",
    "chronos": "bandsplice.estimators.baselines.chronos",
    "splicer": "bandsplice.estimators.baselines.splicer",
    "pi-splicer": "bandsplice.estimators.baselines.pi_splicer",
    "tonetrack": "bandsplice.estimators.baselines.tonetrack",
}


def estimator(method: str) -> Callable[[Sweep, Options], Estimate]:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return import_module(METHODS[method]).estimate

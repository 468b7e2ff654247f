"""The default estimator: all tones, directions and antenna pairs in one likelihood.

A few distinct paths are tried first (``sparse``). If they cannot explain the link down to its
noise, it is treated as a room (``dense``). docs/joint.md gives the equations.
"""

from bandsplice.estimators.joint.bound import range_bound_m
from bandsplice.estimators.joint.estimator import estimate
from bandsplice.estimators.joint.warmup import warm_up

__all__ = ["estimate", "range_bound_m", "warm_up"]

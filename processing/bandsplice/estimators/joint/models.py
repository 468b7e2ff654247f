"""Choosing between the two models for one antenna pair, and checking the sign convention."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bandsplice.estimators.joint import dense, sparse
from bandsplice.estimators.joint.doubts import Doubt
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Solution
from bandsplice.estimators.joint.sparse.likelihood import PathModel
from bandsplice.estimators.joint.stack import Stack
from bandsplice.estimators.joint.tuning import thresholds


def solve(stack: Stack, exact_gain: bool, search: Search, path_count: int | None) -> Solution:
    """A few paths if they explain the bands down to their noise, and otherwise a room."""
    model = PathModel(stack, exact_gain)
    # The errors of real cards are never explained down to the noise, so their first try is a room.
    few = (
        None
        if stack.shape_var.any() and not path_count
        else sparse.solve(model, search, path_count)
    )
    if few and (path_count or Doubt.MOVED not in few.doubts):
        return _doubted_if_weak(few, stack) if len(few.paths) > thresholds.FEW_PATHS else few
    room = dense.solve(stack, exact_gain, search)
    # The room model can mistake motion for echoes, so it does not clear that doubt by itself.
    return _doubted_if_weak(sparse.solve_from(model, search, room) or few or room, stack)


def looks_conjugated(solution: Solution, stack: Stack, exact_gain: bool, search: Search) -> bool:
    """Whether echoes come early, and the conjugate is a sound channel in which they come late."""
    if _lateness(solution) > -thresholds.LATENESS and Doubt.EARLY_ECHO not in solution.doubts:
        return False
    mirrored = solve(replace(stack, csi=stack.csi.conj()), exact_gain, search, None)
    within = all(each.delay_s < search.allowed_s for each in mirrored.candidates[:1])
    return within and not mirrored.doubts and _lateness(mirrored) > thresholds.LATENESS


def _lateness(solution: Solution) -> float:
    """From -1 if all the delay spread lies before the strongest path, to 1 if all lies after."""
    delay_s, power = np.array([(p.delay_s, abs(p.gain) ** 2) for p in solution.paths]).T
    after_s = delay_s - delay_s[np.argmax(power)]
    return float(power @ (after_s * abs(after_s)) / (power @ after_s**2 + 1e-300))


def _doubted_if_weak(solution: Solution, stack: Stack) -> Solution:
    if stack.energy >= thresholds.LEAST_ROOM_ENERGY or Doubt.WEAK_SIGNAL in solution.doubts:
        return solution
    return replace(solution, doubts=(*solution.doubts, Doubt.WEAK_SIGNAL))

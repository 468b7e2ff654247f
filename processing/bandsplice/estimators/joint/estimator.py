"""From a sweep to an estimate: each antenna pair's solution, then one verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bandsplice.dsp.delays import best_slope
from bandsplice.dsp.steering import rms_delay_spread_s
from bandsplice.estimators.joint import dense, sparse
from bandsplice.estimators.joint.doubts import Doubt
from bandsplice.estimators.joint.motion import Motion
from bandsplice.estimators.joint.report import delay_profile
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Solution
from bandsplice.estimators.joint.sparse.likelihood import PathModel
from bandsplice.estimators.joint.stack import FEWEST_TONES, Stack, stack_bands
from bandsplice.estimators.joint.tuning import thresholds
from bandsplice.estimators.joint.verdict import Verdict, weigh
from bandsplice.estimators.options import Options
from bandsplice.model.bands import Sweep
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.result import Estimate

MOST_BANDS = 128
MOST_TONE_SPAN = 1024


def estimate(sweep: Sweep, options: Options) -> Estimate:
    built = (stack_bands(b, sweep.spacing_hz, options.noise_std) for b in sweep.pairs.values())
    stacks = [stack for stack in built if stack is not None]
    if not stacks:
        return Estimate(range_m=None, reason=f"no packet holds {FEWEST_TONES} tones or more")
    if any(len(k.center_hz) > MOST_BANDS or np.ptp(k.tone) > MOST_TONE_SPAN for k in stacks):
        limits = f"{MOST_BANDS} bands, each up to {MOST_TONE_SPAN} tones wide"
        return Estimate(range_m=None, reason=f"the joint estimator takes at most {limits}")
    stacks = [stack for stack in stacks if _holds_signal(stack)]
    if not stacks:
        return Estimate(range_m=None, reason="the sweep holds only noise")

    notes = []
    if not sweep.groups_aligned and any(np.ptp(stack.group) for stack in stacks):
        stacks = [_widest_group(stack) for stack in stacks]
        notes.append("without a calibration only the widest part of the spectrum is used")
    searches = [Search.of(stack, options.max_range_m, options.last_range_m) for stack in stacks]
    # Pairs that cannot range add nothing once another can.
    ranging = [index for index, search in enumerate(searches) if search.period_s]
    chosen = ranging or [int(np.argmax([stack.seen.sum() for stack in stacks]))]
    motion = Motion.of(sweep, stacks[chosen[0]], options.speed_m_s)
    solutions = [_solve(motion.remove(stacks[i]), sweep, searches[i], options) for i in chosen]
    found = [(searches[i], s) for i, s in zip(chosen, solutions, strict=True) if s.candidates]
    if not found:
        return replace(_described(solutions[0], notes), reason=_why_relative(stacks[chosen[0]]))

    search = found[0][0]
    verdict = weigh([each.unfold(solution.candidates) for each, solution in found], search)
    solution = found[verdict.pair][1]
    power = np.array([abs(path.gain) ** 2 for path in solution.paths])
    motion_std_m = motion.range_std_m(float(1 - power[0] / power.sum()))
    std_m = math.hypot(verdict.std_m, LIGHT_M_S * sweep.delay_std_s, motion_std_m)
    too_fast = motion.chance > thresholds.MOST_RISK and (
        motion.bends_phase or motion_std_m > thresholds.MOST_STD_M / 2
    )
    doubts = [*solution.doubts, *_doubts(verdict, search, std_m, too_fast)]
    alias = next(iter(verdict.aliases), None)
    reasons = [doubt.value.format(alias=alias, std_m=std_m) for doubt in doubts]
    return replace(
        _described(solution, notes),
        range_m=verdict.range_m,
        range_std_m=std_m,
        reliable=not reasons,
        reason="; ".join(reasons) or None,
        aliases=verdict.aliases,
        speed_m_s=motion.speed_m_s,
        speed_std_m_s=motion.speed_std_m_s,
        motion_bias_s=motion.bias_s,
    )


def _solve(stack: Stack, sweep: Sweep, search: Search, options: Options) -> Solution:
    model = PathModel(stack, sweep.exact_gain)
    few = sparse.solve(model, search, options.path_count)
    if few and (options.path_count or Doubt.MOVED not in few.doubts):
        return _doubted_if_weak(few, stack) if len(few.paths) > thresholds.FEW_PATHS else few
    room = dense.solve(stack, sweep.exact_gain, search)
    # The room model can mistake motion for echoes, so it does not clear that doubt by itself.
    return _doubted_if_weak(sparse.solve_from(model, search, room) or few or room, stack)


def _holds_signal(stack: Stack) -> bool:
    """Whether the packets' strongest delays stand higher than those of white noise would."""
    csi, tones = stack.csi[stack.wide], stack.seen[stack.wide].sum(axis=1)
    height = abs(best_slope(csi, stack.tone)[1]) ** 2 / np.sum(abs(csi) ** 2, axis=1)
    # The highest of N noise peaks follows Gumbel's law, a little above log N.
    return bool(np.mean(height - np.log(tones)) > 1.3 + 4.5 / math.sqrt(len(csi)))


def _doubted_if_weak(solution: Solution, stack: Stack) -> Solution:
    energy = np.sum(abs(stack.csi) ** 2 / stack.noise_var[:, :, None]) - stack.seen.sum()
    if energy >= thresholds.LEAST_ROOM_ENERGY or Doubt.WEAK_SIGNAL in solution.doubts:
        return solution
    return replace(solution, doubts=(*solution.doubts, Doubt.WEAK_SIGNAL))


def _widest_group(stack: Stack) -> Stack:
    def reach(group: int) -> tuple[float, int]:
        center_hz = stack.center_hz[(stack.group == group) & (stack.turns > 0)]
        return float(np.ptp(center_hz)) if len(center_hz) else -1.0, int(
            np.sum(stack.group == group)
        )

    return stack.take(np.flatnonzero(stack.group == max(np.unique(stack.group), key=reach)))


def _why_relative(stack: Stack) -> str:
    if not stack.seen.sum(axis=2).min(axis=1).any():
        return "a range needs both directions; with one, the response is relative to its first path"
    return "a range needs the two-way phase of at least two bands; the response is relative"


def _described(solution: Solution, notes: list[str]) -> Estimate:
    delay_s, power = np.array([(path.delay_s, abs(path.gain) ** 2) for path in solution.paths]).T
    return Estimate(
        range_m=None,
        paths=solution.paths,
        response=solution.response,
        delay_profile=delay_profile(solution.paths, solution.response, solution.resolution_s),
        rms_delay_spread_s=rms_delay_spread_s(delay_s, power),
        notes=(*notes, *solution.notes),
    )


def _doubts(verdict: Verdict, search: Search, std_m: float, too_fast: bool) -> list[Doubt]:
    holds = {
        Doubt.TOO_FAR: verdict.range_m > LIGHT_M_S * search.allowed_s,
        Doubt.ALIAS: verdict.risk > thresholds.MOST_RISK and bool(verdict.aliases),
        Doubt.TOO_FAST: too_fast,
        Doubt.ROUGH: std_m > thresholds.MOST_STD_M and not too_fast,
    }
    return [doubt for doubt, held in holds.items() if held]

"""From a sweep to an estimate: each antenna pair's solution, then one verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bandsplice.dsp.delays import peak_delay_s, turned_sums
from bandsplice.estimators.joint import dense, sparse
from bandsplice.estimators.joint.link import FEWEST_TONES, Link, build_link
from bandsplice.estimators.joint.motion import Motion
from bandsplice.estimators.joint.pathmodel import PathModel
from bandsplice.estimators.joint.report import MOVED, WEAK_SIGNAL, delay_profile, rms_delay_spread_s
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Solution
from bandsplice.estimators.joint.verdict import MOST_RISK, Verdict, weigh
from bandsplice.estimators.options import Options
from bandsplice.model.bands import Sweep
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.result import Estimate

MOST_BANDS = 128
MOST_TONE_SPAN = 1024
_MOST_STD_M = 0.4
# With less energy than this, in units of one tone's noise, a room's weaker echoes go unseen, and
# a wrong splice of the rest can fit as well as the right one.
_FEW_PATHS, _LEAST_ROOM_ENERGY = 3, 2e4


def estimate(sweep: Sweep, options: Options) -> Estimate:
    built = (build_link(b, sweep.spacing_hz, options.noise_std) for b in sweep.pairs.values())
    links = [link for link in built if link is not None]
    if not links:
        return Estimate(range_m=None, reason=f"no packet holds {FEWEST_TONES} tones or more")
    if any(len(k.center_hz) > MOST_BANDS or np.ptp(k.tone) > MOST_TONE_SPAN for k in links):
        limits = f"{MOST_BANDS} bands, each up to {MOST_TONE_SPAN} tones wide"
        return Estimate(range_m=None, reason=f"the joint estimator takes at most {limits}")
    links = [link for link in links if _holds_signal(link)]
    if not links:
        return Estimate(range_m=None, reason="the sweep holds only noise")

    notes = []
    if not sweep.groups_aligned and any(np.ptp(link.group) for link in links):
        links = [_widest_group(link) for link in links]
        notes.append("without a calibration only the widest part of the spectrum is used")
    searches = [Search.of(link, options.max_range_m, options.last_range_m) for link in links]
    # Pairs that cannot range add nothing once another can.
    ranging = [index for index, search in enumerate(searches) if search.period_s]
    chosen = ranging or [int(np.argmax([link.seen.sum() for link in links]))]
    motion = Motion.of(sweep, links[chosen[0]], options.speed_m_s)
    solutions = [_solve(motion.remove(links[i]), sweep, searches[i], options) for i in chosen]
    found = [(searches[i], s) for i, s in zip(chosen, solutions, strict=True) if s.candidates]
    if not found:
        return replace(_described(solutions[0], notes), reason=_why_relative(links[chosen[0]]))

    search = found[0][0]
    verdict = weigh([each.unfold(solution.candidates) for each, solution in found], search)
    solution = found[verdict.pair][1]
    power = np.array([abs(path.gain) ** 2 for path in solution.paths])
    motion_std_m = motion.range_std_m(float(1 - power[0] / power.sum()))
    std_m = math.hypot(verdict.std_m, LIGHT_M_S * sweep.delay_std_s, motion_std_m)
    too_fast = motion.chance > MOST_RISK and (motion.bends_phase or motion_std_m > _MOST_STD_M / 2)
    reasons = [*solution.doubts, *_doubts(verdict, search, std_m, too_fast)]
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


def _solve(link: Link, sweep: Sweep, search: Search, options: Options) -> Solution:
    model = PathModel(link, sweep.exact_gain)
    few = sparse.solve(model, search, options.path_count)
    if few and (options.path_count or MOVED not in few.doubts):
        return _doubted_if_weak(few, link) if len(few.paths) > _FEW_PATHS else few
    room = dense.solve(link, sweep.exact_gain, search)
    # The room model can mistake motion for echoes, so it does not clear that doubt by itself.
    return _doubted_if_weak(sparse.solve_from(model, search, room) or few or room, link)


def _holds_signal(link: Link) -> bool:
    """Whether the packets' strongest delays stand higher than those of white noise would."""
    csi, tones = link.csi[link.wide], link.seen[link.wide].sum(axis=1)
    delay_s = peak_delay_s(csi, link.tone, link.spacing_hz)
    peak = abs(turned_sums(csi, link.tone, link.spacing_hz, delay_s)[:, 0]) ** 2
    height = peak / np.sum(abs(csi) ** 2, axis=1)
    # The highest of N noise peaks follows Gumbel's law, a little above log N.
    return bool(np.mean(height - np.log(tones)) > 1.3 + 4.5 / math.sqrt(len(csi)))


def _doubted_if_weak(solution: Solution, link: Link) -> Solution:
    energy = np.sum(abs(link.csi) ** 2 / link.noise_var[:, :, None]) - link.seen.sum()
    if energy >= _LEAST_ROOM_ENERGY or WEAK_SIGNAL in solution.doubts:
        return solution
    return replace(solution, doubts=(*solution.doubts, WEAK_SIGNAL))


def _widest_group(link: Link) -> Link:
    def reach(group: int) -> tuple[float, int]:
        center_hz = link.center_hz[(link.group == group) & (link.turns > 0)]
        return float(np.ptp(center_hz)) if len(center_hz) else -1.0, int(
            np.sum(link.group == group)
        )

    return link.take(np.flatnonzero(link.group == max(np.unique(link.group), key=reach)))


def _why_relative(link: Link) -> str:
    if not link.seen.sum(axis=2).min(axis=1).any():
        return "a range needs both directions; with one, the response is relative to its first path"
    return "a range needs the two-way phase of at least two bands; the response is relative"


def _described(solution: Solution, notes: list[str]) -> Estimate:
    return Estimate(
        range_m=None,
        paths=solution.paths,
        response=solution.response,
        delay_profile=delay_profile(solution.paths, solution.response, solution.resolution_s),
        rms_delay_spread_s=rms_delay_spread_s(solution.paths),
        notes=(*notes, *solution.notes),
    )


def _doubts(verdict: Verdict, search: Search, std_m: float, too_fast: bool) -> list[str]:
    doubts = []
    if verdict.range_m > LIGHT_M_S * search.allowed_s:
        doubts.append("the target appears to lie beyond the maximum range")
    if verdict.risk > MOST_RISK and verdict.aliases:
        rival = verdict.aliases[0]
        doubts.append(f"a rival range of {rival.range_m:.2f} m has probability {rival.weight:.2f}")
    if too_fast:
        doubts.append("the link moved too fast during the sweep")
    elif std_m > _MOST_STD_M:
        doubts.append(f"the range is known only to {std_m:.2f} m")
    return doubts

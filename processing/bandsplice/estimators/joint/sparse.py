"""The model for a few distinct paths: a beam search that adds one path at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bandsplice.estimators.joint.anchor import Handshake, fringes
from bandsplice.estimators.joint.link import Link
from bandsplice.estimators.joint.pathmodel import NS, Fit, PathModel
from bandsplice.estimators.joint.report import MOVED, POOR_FIT, WEAK_SIGNAL, response_of
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate, Solution
from bandsplice.result import Path

MOST_PATHS = 7
_BEAM = 3
# Hypotheses this far behind the best, in nats, no longer count.
_RIVAL_COST = 12.0
# Paths nearer than this many band resolutions can trade places without changing any magnitude.
_MIRROR_CELLS = 0.6


def solve(link: Link, exact_gain: bool, search: Search, path_count: int | None) -> Solution | None:
    """None if a few paths cannot explain the link down to its noise."""
    model = PathModel(link, exact_gain)
    start = model.single_path()
    if path_count is None and _crowded(model, start):
        return None
    beam = _grow(model, [start], path_count)
    if beam is None:
        return None
    beam = _prune(model, beam + [_settle(model, each) for each in _mirrors(model, beam[0])], 5)
    free_cost = beam[0].cost
    doubts: list[str] = []
    if search.period_s:
        beam = _anchor(model, beam, search, path_count)
        # Each band's two-way phase is one more real equation, worth half a nat.
        if beam[0].cost - free_cost > 1.5 * np.count_nonzero(link.turns) + _RIVAL_COST:
            doubts.append(MOVED)
    if _misfit(model, beam[0]) > _tolerance(model):
        if path_count is None and not doubts:
            return None
        doubts.append(POOR_FIT)
    # Below this, some packets' delays are matched to peaks of noise.
    if (model.energy - beam[0].cost) / np.count_nonzero(model.wide) < 12:
        doubts.append(WEAK_SIGNAL)

    candidates = [] if path_count else _undecided(model, beam[0])
    loose_cost = beam[0].cost
    model, beam, unrefined = _tie(model, beam, search)
    candidates = [replace(c, cost=c.cost - loose_cost + beam[0].cost) for c in candidates]
    candidates = [*map(_candidate, beam), *unrefined, *candidates] if search.period_s else []
    return _solution(model, beam[0], candidates, tuple(doubts))


def _path_cost(model: PathModel) -> float:
    """What a path must gain: the log of the places it could be, with a margin against noise."""
    return float(np.log(model.span_hz * 1e-6)) + 6.5 + 2 * len(model.members)


def _misfit(model: PathModel, fit: Fit) -> float:
    return fit.cost / model.noise_cost - 1


def _tolerance(model: PathModel) -> float:
    """Chance, in the residual and in the noise estimate."""
    return 0.1 + 7 / np.sqrt(model.samples)


def _settle(model: PathModel, fit: Fit) -> Fit:
    """Refine, letting packets jump to a better delay for as long as that helps.

    While paths are still missing, a rough optimum is enough to find the next one.
    """
    fit = model.realign(fit)
    for _ in range(3):
        fit = model.refine(fit, 3, 0.1)
        jumped = model.realign(fit)
        if abs(jumped.own - fit.own)[..., 0].max() * NS * np.ptp(model.link.offset_hz) < 0.4:
            break
        fit = jumped
    return model.refine(fit, 20, 0.05 + 0.005 * max(fit.cost - model.noise_cost, 0))


def _crowded(model: PathModel, fit: Fit) -> bool:
    """A quick greedy look: does each new path take too little of the residual for few to remain?"""
    for left in range(MOST_PATHS - 1, 0, -1):
        excess = fit.cost - model.noise_cost
        if _misfit(model, fit) < 1:
            return False
        fit = model.refine(model.realign(model.next_paths(fit, 1)[0][1]), 3, 0.02 * excess)
        share = 1 - (fit.cost - model.noise_cost) / excess
        if share > 0.6:
            return False
        if share < 0.8 / left:
            return True
    return True


def _prune(model: PathModel, fits: list[Fit], most: int, search: Search | None = None) -> list[Fit]:
    def total(fit: Fit) -> float:
        prior = search.prior_cost(fit.delay_s.min()) if search else 0
        return float(fit.cost + prior + _path_cost(model) * len(fit.delay_s))

    def outline(fit: Fit) -> np.ndarray:
        return np.sort(fit.delay_s) - (0 if fit.anchored else fit.delay_s[np.argmax(fit.strength)])

    fits = sorted(fits, key=total)
    # While paths are missing, a lead means less.
    lead = _RIVAL_COST + 0.2 * max(fits[0].cost - model.noise_cost * (1 + _tolerance(model) / 2), 0)
    kept: list[Fit] = []
    for fit in fits:
        if len(kept) == most or total(fit) > total(fits[0]) + lead:
            break
        if not any(
            len(fit.delay_s) == len(other.delay_s)
            and abs(outline(fit) - outline(other)).max() < 0.15 / model.span_hz
            for other in kept
        ):
            kept.append(fit)
    return kept


def _grow(model: PathModel, beam: list[Fit], path_count: int | None) -> list[Fit] | None:
    """Add paths while they pay for themselves."""
    price = _path_cost(model)
    while len(beam[0].delay_s) < (path_count or MOST_PATHS + 1):
        best, grown = beam[0], []
        for rank, fit in enumerate(beam):
            peaks = model.next_paths(fit, 2 if rank else 3)
            # A path next to another promises less than it gains, so the bar is low.
            bar = max(0.4 * peaks[0][0], 0 if path_count else 0.55 * price)
            grown += [_settle(model, start) for promise, start in peaks if promise >= bar]
        if not grown:
            break
        grown = _prune(model, grown, _BEAM)
        gained, excess = best.cost - grown[0].cost, best.cost - model.noise_cost
        if path_count is None:
            if gained < price:
                break
            # If few paths are left, the strongest of them holds a fair share of the residual.
            left = MOST_PATHS - len(best.delay_s)
            if left <= 0 or (_misfit(model, best) > 1 and gained < 0.7 * excess / left):
                return None
        beam = grown
    return beam if path_count or _misfit(model, beam[0]) < 4 * _tolerance(model) else None


def _mirrors(model: PathModel, fit: Fit) -> list[Fit]:
    """The fit with near paths reflected about the strongest: singly, and all together."""
    lead = int(np.argmax(fit.strength))
    lag_s = fit.delay_s - fit.delay_s[lead]
    near = (abs(lag_s) * np.ptp(model.link.offset_hz) < _MIRROR_CELLS) & (lag_s != 0)
    choices = [np.arange(len(near)) == path for path in np.flatnonzero(near)]
    reflected = fit.gain.conj() * np.exp(2j * np.angle(fit.gain[:, lead, None]))
    return [
        Fit(fit.delay_s - 2 * lag_s * flip, np.where(flip, reflected, fit.gain), fit.own)
        for flip in choices + [near] * (len(choices) > 1)
    ]


def _anchor(model: PathModel, beam: list[Fit], search: Search, path_count: int | None) -> list[Fit]:
    """Impose the two-way phase. It can reveal paths that magnitudes alone had hidden."""
    handshake = Handshake(model, search)

    def anchored(fits: list[Fit]) -> list[Fit]:
        return [model.refine(start) for fit in fits for _, start in handshake.anchors(fit)]

    beam = _prune(model, anchored(beam), 12, search)
    price = _path_cost(model)
    while path_count is None and len(beam[0].delay_s) < MOST_PATHS:
        grown = [
            model.refine(start)
            for fit in beam[:2]
            for promise, start in model.next_paths(fit, 2)
            if promise > 0.55 * price
        ]
        grown = [fit for fit in grown if fit.cost < beam[0].cost - price]
        if not grown:
            break
        released = model.refine(replace(min(grown, key=lambda fit: fit.cost), anchored=False))
        count = len(beam[0].delay_s)
        beam = _prune(model, beam + grown + anchored([released]), 12, search)
        if len(beam[0].delay_s) <= count:
            break
    return beam


def _undecided(model: PathModel, fit: Fit) -> list[Candidate]:
    """Rivals in which the first path is noise, or a peak of the residual is an earlier path."""
    if not fit.anchored:
        return []
    price, first = _path_cost(model), int(np.argmin(fit.delay_s))
    rivals = [
        Candidate(float(start.delay_s[-1]), 0.3 / model.span_hz, fit.cost - promise + price)
        for promise, start in model.next_paths(fit, 4)
        if 0 < start.delay_s[-1] < fit.delay_s[first]
    ]
    energy = fit.strength[first] * np.sum(model.weight * model.link.seen.sum(axis=2))
    if len(fit.delay_s) > 1 and energy < 5 * price:
        rest = replace(
            fit, delay_s=np.delete(fit.delay_s, first), gain=np.delete(fit.gain, first, 1)
        )
        rival = _candidate(model.refine(rest))
        rivals.append(replace(rival, cost=rival.cost - price))
    return rivals


def _tie(
    loose: PathModel, beam: list[Fit], search: Search
) -> tuple[PathModel, list[Fit], list[Candidate]]:
    """Share the gains between two clusters if the data allow: the gap then sets the precision.

    Also returns the fringes that were rated in the linearised model but not refined.
    """
    link, best = loose.link, beam[0]
    size = len(best.delay_s)
    beam = [replace(f, cost=f.cost + _path_cost(loose) * (len(f.delay_s) - size)) for f in beam]
    if len(loose.members) != 2 or np.ptp(link.group):
        return loose, beam, []
    tied = PathModel(link, loose.exact_gain, tied=True)
    fits, unrefined = [], []
    for rank, fit in enumerate(beam[:4]):
        penalty = _path_cost(loose) * (len(fit.delay_s) - size)
        starts = fringes(loose, tied, fit)
        least = np.inf
        for tried, (expected, start) in enumerate(starts):
            convinced = least < fit.cost + size + 3
            if tried >= (2 if rank else 4 if convinced else 12):
                unrefined.append(Candidate(float(start.delay_s.min()), 0.0, fit.cost + expected))
                continue
            refined = tied.refine(start)
            fits.append(replace(refined, cost=refined.cost + penalty))
            least = min(least, fits[-1].cost)
    fits.sort(key=lambda fit: fit.cost + search.prior_cost(fit.delay_s.min()))
    if fits[0].cost > best.cost + 2 * size + _RIVAL_COST:
        return loose, beam, []
    return tied, fits, [replace(c, cost=max(c.cost, fits[0].cost + 0.5)) for c in unrefined]


def _candidate(fit: Fit) -> Candidate:
    first = int(np.argmin(fit.delay_s))
    std_s = NS * float(np.sqrt(abs(fit.covariance()[first, first])))
    return Candidate(float(fit.delay_s[first]), std_s, fit.cost)


def _solution(
    model: PathModel, fit: Fit, candidates: list[Candidate], doubts: tuple[str, ...]
) -> Solution:
    link, order = model.link, np.argsort(fit.delay_s)
    value, weight = model.undistorted(fit)
    gain = model.scale * fit.gain[:, order]
    delay_s = fit.delay_s[order]
    if not fit.anchored:
        first_rad = np.angle(gain[:, :1])
        value = value * np.exp(
            1j * ((model.lever[:, None] + model.omega) * delay_s[0] - first_rad[model.cluster])
        )
        gain, delay_s = gain * np.exp(-1j * first_rad), delay_s - delay_s[0]
    gain = gain * np.exp(2j * np.pi * model.middle_hz[:, None] * delay_s)
    widest = int(np.argmax([len(bands) for bands in model.members]))
    return Solution(
        candidates=candidates,
        paths=tuple(map(Path, delay_s.tolist(), gain[widest].tolist())),
        response=response_of(link.center_hz, link.offset_hz, model.scale * value, weight > 0),
        resolution_s=1 / model.span_hz,
        doubts=doubts,
    )

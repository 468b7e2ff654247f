"""The model for a real room: splice under a Gaussian prior, then resolve the first arrivals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bandsplice.estimators.joint import onset, room
from bandsplice.estimators.joint.arrivals import Window
from bandsplice.estimators.joint.chain import Run, splice_runs
from bandsplice.estimators.joint.contest import contest, unchallenged
from bandsplice.estimators.joint.echoes import fit_paths
from bandsplice.estimators.joint.firstpath import first_path
from bandsplice.estimators.joint.link import Link, Merged, clusters, merge
from bandsplice.estimators.joint.report import (
    EARLY_ECHO,
    MOVED,
    NO_FIRST_PATH,
    POOR_FIT,
    response_of,
)
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate, Solution
from bandsplice.estimators.joint.subspace import Alignment, Basis, Prior, Stretch
from bandsplice.model.result import Path

# Bands that differ from a common response by more than this share are not of one channel.
_MOST_MISFIT = 3e-3
# A wrong filter shape adds up along overlapping bands, which then vote for a wrong range. The main
# part learns its misfit from the sweep; the others must allow for this many times the error.
_SHAPE_WEIGHT = 10.0
_EDGE_WEIGHT = 2.0


@dataclass(frozen=True, eq=False)
class _Part:
    stretch: Stretch
    prior: Prior
    runs: list[Run]


def solve(link: Link, exact_gain: bool, search: Search) -> Solution:
    bands = merge(link)
    # A wrong filter shape is worst at the edges, where bands must join.
    bands = replace(bands, noise_var=bands.noise_var + _EDGE_WEIGHT * bands.shape_var)
    ranging = bool(search.period_s and np.count_nonzero(bands.order) > 1)
    if not ranging:
        bands = replace(bands, order=0 * bands.order, phase_std_rad=bands.phase_std_rad + np.inf)
    delay_s, power = room.learn_from_bands(bands)
    basis = Basis(bands, power)
    prior = Prior(power, gain_std=0.01 if exact_gain else 0.25)
    parts: list[_Part] = []
    for index in _parts(bands, ranging):
        shape_var = float(bands.shape_var[index].mean()) * (_SHAPE_WEIGHT if parts else 1)
        own = replace(prior, misfit=prior.misfit + shape_var)
        runs = splice_runs(basis, index, delay_s, own, search.last_s)
        parts.append(_Part(Stretch(basis, index), own, runs))
    main, *others = parts
    prior = main.prior
    if not exact_gain:
        log_gain = np.concatenate([run.splices[0].alignment.log_gain for run in main.runs])
        prior = replace(prior, gain_std=float(np.clip(0.8 * log_gain.std(), 0.05, 1)))

    stretch = main.stretch
    trials_s = search.grid_s(stretch.resolution_s / 5) if ranging else np.zeros(1)
    other_runs = [run for part in others for run in part.runs]
    other_cost = onset.run_cost(other_runs, trials_s) + search.prior_cost(trials_s)
    precision = stretch.precision(prior)[0]
    placements = onset.place(stretch, main.runs, precision, prior, trials_s, other_cost)
    if ranging:
        held_against = partial(np.interp, xp=trials_s, fp=other_cost)
        winner, *rivals = contest(stretch, prior, precision, placements, held_against, search)
    else:
        winner, *rivals = unchallenged(placements)
    learned = winner.prior or stretch.relearn(prior, precision, winner.alignment)
    stretch = stretch.without_outliers(winner.alignment)
    resolved, candidates = first_path(Window(stretch, learned), winner.alignment)
    doubts = [] if candidates or not ranging else [NO_FIRST_PATH]
    candidates = candidates or [Candidate(resolved.alignment.onset_s, stretch.resolution_s, 0.0)]
    candidates += [
        Candidate(rival.alignment.onset_s, stretch.resolution_s / 8, rival.cost) for rival in rivals
    ]
    first_s = candidates[0].delay_s
    # The verdict applies the range prior itself.
    candidates = [replace(c, cost=c.cost - float(search.prior_cost(c.delay_s))) for c in candidates]

    alignment = resolved.alignment
    paths, early = fit_paths(stretch, resolved, learned, first_s)
    if early and ranging:
        doubts.append(EARLY_ECHO)
    if learned.misfit > _MOST_MISFIT:
        doubts.append(POOR_FIT)
    # A run that is the whole of the main part has had its say, aliases included.
    witnesses = other_runs + (main.runs if len(main.runs) > 1 else [])
    if ranging and _disagree(witnesses, alignment.onset_s, stretch.resolution_s):
        doubts.append(MOVED)
    aligned = [(stretch, alignment)]
    aligned += [(part.stretch, _follow(part, alignment.onset_s)) for part in others]
    solution = _solution(bands, aligned, paths, 0.0 if ranging else first_s)
    left_out = len(bands.order) - sum(len(each) for each, _ in aligned)
    return replace(
        solution,
        candidates=candidates if ranging else [],
        doubts=tuple(doubts),
        notes=("bands without a usable two-way phase were left out",) if left_out else (),
    )


def _parts(bands: Merged, ranging: bool) -> list[np.ndarray]:
    """The usable bands of each cluster, the one that resolves delay best first."""
    label = clusters(bands.center_hz, bands.group)
    usable = (bands.order > 0) | (not ranging)
    parts = [np.flatnonzero(usable & (label == each)) for each in np.unique(label[usable])]
    return sorted(parts, key=lambda index: -np.ptp(bands.center_hz[index]) * len(index) ** 0.5)


def _disagree(runs: list[Run], onset_s: float, resolution_s: float) -> bool:
    """Whether some run, taken alone, puts the onset clearly elsewhere."""
    near_s = onset_s + resolution_s * np.linspace(-2, 2, 17)
    return any(run.place(near_s)[0].min() > 30 for run in runs if len(run.stretch) > 2)


def _follow(part: _Part, onset_s: float) -> Alignment:
    """Align a lesser part to the onset that the main one found."""
    prior = part.prior
    precision = part.stretch.precision(prior)[0]
    trial_s = np.array([onset_s])
    return onset.place(part.stretch, part.runs, precision, prior, trial_s, np.zeros(1))[0].alignment


def _solution(
    bands: Merged, aligned: list[tuple[Stretch, Alignment]], paths: list[Path], origin_s: float
) -> Solution:
    """Back from each part's onset to absolute delay, less ``origin_s``, in the CSI's own units."""
    value, seen = np.zeros_like(bands.value), np.zeros_like(bands.seen)
    main = aligned[0][1]
    for stretch, alignment in aligned:
        freq_hz = stretch.center_hz[:, None] + bands.offset_hz
        onset_s = main.onset_s - origin_s if origin_s else alignment.onset_s
        level = bands.scale * np.exp(-alignment.log_gain.mean())
        value[stretch.index] = (
            level * stretch.aligned(alignment) * np.exp(-2j * np.pi * freq_hz * onset_s)
        )
        seen[stretch.index] = bands.seen[stretch.index]
    level = bands.scale * np.exp(-main.log_gain.mean())
    return Solution(
        candidates=[],
        paths=tuple(Path(path.delay_s - origin_s, complex(level * path.gain)) for path in paths),
        response=response_of(bands.center_hz, bands.offset_hz, value, seen),
        resolution_s=aligned[0][0].resolution_s,
    )

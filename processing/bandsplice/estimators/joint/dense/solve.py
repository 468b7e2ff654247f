"""The model for a real room: splice under a Gaussian prior, then resolve the first arrivals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bandsplice.estimators.joint.dense import placement, profile
from bandsplice.estimators.joint.dense.arrivals import Window
from bandsplice.estimators.joint.dense.comparison import compare, unchallenged
from bandsplice.estimators.joint.dense.echoes import fit_paths
from bandsplice.estimators.joint.dense.firstpath import first_path
from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Basis, Prior
from bandsplice.estimators.joint.dense.merge import Merged, merge
from bandsplice.estimators.joint.dense.splice import SubBand, splice_sub_bands
from bandsplice.estimators.joint.doubts import Doubt
from bandsplice.estimators.joint.report import response_of
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate, Solution
from bandsplice.estimators.joint.stack import Stack, clusters
from bandsplice.estimators.joint.tuning import priors, thresholds
from bandsplice.model.result import Path


@dataclass(frozen=True, eq=False)
class _Cluster:
    band_set: BandSet
    prior: Prior
    sub_bands: list[SubBand]


def solve(stack: Stack, exact_gain: bool, search: Search) -> Solution:
    bands = merge(stack)
    # A wrong filter shape is worst at the edges, where bands must join.
    bands = replace(bands, noise_var=bands.noise_var + priors.EDGE_WEIGHT * bands.shape_var)
    ranging = bool(search.period_s and np.count_nonzero(bands.order) > 1)
    if not ranging:
        bands = replace(bands, order=0 * bands.order, phase_std_rad=bands.phase_std_rad + np.inf)
    delay_s, power = profile.learn_from_bands(bands)
    basis = Basis(bands, power)
    prior = Prior(power, gain_std=0.01 if exact_gain else 0.25)
    spliced: list[_Cluster] = []
    for index in _clusters(bands, ranging):
        shape_var = float(bands.shape_var[index].mean()) * (priors.SHAPE_WEIGHT if spliced else 1)
        own = replace(prior, misfit=prior.misfit + shape_var)
        sub_bands = splice_sub_bands(basis, index, delay_s, own, search.last_s)
        spliced.append(_Cluster(BandSet(basis, index), own, sub_bands))
    main, *others = spliced
    prior = main.prior
    if not exact_gain:
        log_gain = np.concatenate(
            [sub_band.splices[0].alignment.log_gain for sub_band in main.sub_bands]
        )
        prior = replace(prior, gain_std=float(np.clip(0.8 * log_gain.std(), 0.05, 1)))

    band_set = main.band_set
    trials_s = search.grid_s(band_set.resolution_s / 5) if ranging else np.zeros(1)
    other_sub_bands = [sub_band for cluster in others for sub_band in cluster.sub_bands]
    costs = placement.sub_band_cost(other_sub_bands, trials_s) + search.prior_cost(trials_s)
    other_cost = partial(np.interp, xp=trials_s, fp=costs)
    precision = band_set.precision(prior)[0]
    placements = placement.place(band_set, main.sub_bands, precision, prior, trials_s, other_cost)
    if ranging:
        winner, *rivals = compare(band_set, prior, precision, placements, other_cost, search)
    else:
        winner, *rivals = unchallenged(placements)
    learned = winner.prior or band_set.relearn(prior, precision, winner.alignment)
    band_set = band_set.without_outliers(winner.alignment)
    resolved, candidates = first_path(Window(band_set, learned), winner.alignment)
    doubts = [] if candidates or not ranging else [Doubt.NO_FIRST_PATH]
    candidates = candidates or [Candidate(resolved.alignment.onset_s, band_set.resolution_s, 0.0)]
    candidates += [
        Candidate(rival.alignment.onset_s, band_set.resolution_s / 8, rival.cost)
        for rival in rivals
    ]
    first_s = candidates[0].delay_s
    # The verdict applies the range prior itself.
    candidates = [replace(c, cost=c.cost - float(search.prior_cost(c.delay_s))) for c in candidates]

    alignment = resolved.alignment
    paths, early = fit_paths(band_set, resolved, learned, first_s)
    if early and ranging:
        doubts.append(Doubt.EARLY_ECHO)
    if learned.misfit > thresholds.MOST_MISFIT:
        doubts.append(Doubt.POOR_FIT)
    # A sub-band that is the whole of the main cluster has had its say, aliases included.
    witnesses = other_sub_bands + (main.sub_bands if len(main.sub_bands) > 1 else [])
    if ranging and _disagree(witnesses, alignment.onset_s, band_set.resolution_s):
        doubts.append(Doubt.MOVED)
    aligned = [(band_set, alignment)]
    aligned += [(cluster.band_set, _follow(cluster, alignment.onset_s)) for cluster in others]
    solution = _solution(bands, aligned, paths, 0.0 if ranging else first_s)
    left_out = len(bands.order) - sum(len(each) for each, _ in aligned)
    return replace(
        solution,
        candidates=candidates if ranging else [],
        doubts=tuple(doubts),
        notes=("bands without a usable two-way phase were left out",) if left_out else (),
    )


def _clusters(bands: Merged, ranging: bool) -> list[np.ndarray]:
    """The usable bands of each cluster, the one that resolves delay best first."""
    label = clusters(bands.center_hz, bands.group)
    usable = (bands.order > 0) | (not ranging)
    spliced = [np.flatnonzero(usable & (label == each)) for each in np.unique(label[usable])]
    return sorted(spliced, key=lambda index: -np.ptp(bands.center_hz[index]) * len(index) ** 0.5)


def _disagree(sub_bands: list[SubBand], onset_s: float, resolution_s: float) -> bool:
    """Whether some sub-band, taken alone, puts the onset clearly elsewhere."""
    near_s = onset_s + resolution_s * np.linspace(-2, 2, 17)
    return any(
        sub_band.place(near_s)[0].min() > 30 for sub_band in sub_bands if len(sub_band.band_set) > 2
    )


def _follow(cluster: _Cluster, onset_s: float) -> Alignment:
    """Align a lesser cluster to the onset that the main one found."""
    prior = cluster.prior
    precision = cluster.band_set.precision(prior)[0]
    found = placement.place(
        cluster.band_set, cluster.sub_bands, precision, prior, np.r_[onset_s], np.zeros_like
    )
    return found[0].alignment


def _solution(
    bands: Merged, aligned: list[tuple[BandSet, Alignment]], paths: list[Path], origin_s: float
) -> Solution:
    """From each cluster's onset to absolute delay, less ``origin_s``, in the CSI's own units."""
    value, seen = np.zeros_like(bands.value), np.zeros_like(bands.seen)
    main = aligned[0][1]
    for band_set, alignment in aligned:
        freq_hz = band_set.center_hz[:, None] + bands.offset_hz
        onset_s = main.onset_s - origin_s if origin_s else alignment.onset_s
        level = bands.scale * np.exp(-alignment.log_gain.mean())
        value[band_set.index] = (
            level * band_set.aligned(alignment) * np.exp(-2j * np.pi * freq_hz * onset_s)
        )
        seen[band_set.index] = bands.seen[band_set.index]
    level = bands.scale * np.exp(-main.log_gain.mean())
    return Solution(
        candidates=[],
        paths=tuple(Path(path.delay_s - origin_s, complex(level * path.gain)) for path in paths),
        response=response_of(bands.center_hz, bands.offset_hz, value, seen),
        resolution_s=aligned[0][0].resolution_s,
    )

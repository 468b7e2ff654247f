"""The model for a real room: splice each sub-band, then find the onset that joins them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bandsplice.dsp.steering import correlator
from bandsplice.estimators.joint.dense import profile
from bandsplice.estimators.joint.dense.echoes import fit_paths
from bandsplice.estimators.joint.dense.likelihood import BandSet, Basis, Prior
from bandsplice.estimators.joint.dense.merge import merge
from bandsplice.estimators.joint.dense.onset import EarlyResponse
from bandsplice.estimators.joint.dense.scan import best_onsets
from bandsplice.estimators.joint.dense.splice import splice
from bandsplice.estimators.joint.doubts import Doubt
from bandsplice.estimators.joint.report import response_of
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate, Solution
from bandsplice.estimators.joint.stack import Stack
from bandsplice.estimators.joint.tuning import thresholds
from bandsplice.model.result import Path


def solve(stack: Stack, exact_gain: bool, search: Search) -> Solution:
    bands = merge(stack)
    ranging = bool(search.period_s and np.count_nonzero(bands.order) > 1)
    if not ranging:
        bands = replace(bands, order=0 * bands.order, phase_std_rad=bands.phase_std_rad + np.inf)
    usable = np.flatnonzero((bands.order > 0) | (not ranging))
    usable = usable[np.argsort(bands.cluster[usable], kind="stable")]
    delay_s, power = profile.learn_from_bands(bands)
    basis = Basis(bands, power)
    prior = Prior(power, gain_std=0.01) if exact_gain else Prior(power)
    sub_bands, prior = splice(basis, usable, delay_s, prior, search.last_s)

    center_hz = bands.center_hz[usable]
    clusters = [
        np.flatnonzero(bands.cluster[usable] == c) for c in np.unique(bands.cluster[usable])
    ]
    widest = max(clusters, key=lambda index: np.ptp(center_hz[index]) * len(index) ** 0.5)
    main = BandSet(basis, usable[widest])
    early = EarlyResponse(sub_bands, prior, stack.speed_std_m_s)
    trials_s = search.grid_s(main.resolution_s / 12) if ranging else np.zeros(1)
    onsets = best_onsets(early, trials_s, search.folded_cost)
    best = onsets[0]
    parts = early.alignments(best)
    aligned = np.vstack([s.band_set.aligned(a) for s, a in zip(sub_bands, parts, strict=True)])
    log_gain = np.concatenate([each.log_gain for each in parts])
    paths, ahead = fit_paths(main, aligned[widest], best.delay_s, prior)

    peak_s = 0.0
    if stack.uncalibrated:
        # The radios' own pulse and gain are not known. Give the peak of the phases alone.
        grid_s = main.resolution_s * np.linspace(-0.1, 0.9, 101)
        sums = correlator((center_hz[widest, None] + bands.offset_hz).ravel(), grid_s)
        peak_s = float(grid_s[np.argmax(abs(sums(np.exp(1j * np.angle(aligned[widest].ravel())))))])

    doubts = []
    if ahead and ranging:
        doubts.append(Doubt.EARLY_ECHO)
    if prior.unshared > thresholds.MOST_UNSHARED:
        doubts.append(Doubt.POOR_FIT)
    if (
        sum(
            len(s.band_set)
            for s, tied in zip(sub_bands, best.tied, strict=True)
            if s.period_s and not tied
        )
        > 3
    ):
        doubts.append(Doubt.MOVED)

    origin_s = 0.0 if ranging else best.delay_s
    level = bands.scale[usable] * np.exp(-log_gain.mean())
    freq_hz = center_hz[:, None] + bands.offset_hz
    value = level[:, None] * aligned
    value *= np.exp(-2j * np.pi * freq_hz * (best.delay_s - origin_s))
    return Solution(
        candidates=[
            Candidate(each.delay_s + peak_s, each.std_s, each.cost) for each in onsets if ranging
        ],
        paths=tuple(Path(p.delay_s - origin_s, complex(level[widest[0]] * p.gain)) for p in paths),
        response=response_of(center_hz, bands.offset_hz, value, bands.seen[usable]),
        resolution_s=main.resolution_s,
        doubts=tuple(doubts),
        notes=("bands without a usable two-way phase were left out",)
        * (len(usable) < len(bands.order)),
    )

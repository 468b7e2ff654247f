"""Weighing all candidates of all antenna pairs into one range, its spread and its rivals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.dsp.peaks import ranked
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.tuning import priors, thresholds
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.result import Alias

_TIE = 1e-6
# In spreads of the posterior, and at most in errors of its best fringe: sharp ones stay apart.
_SMOOTHING, _MOST_SMOOTHING = 1.3, 10.0


@dataclass(frozen=True)
class Verdict:
    """``risk`` is the chance of being a metre out. ``agree`` lists the pairs that put it here."""

    range_m: float
    std_m: float
    aliases: tuple[Alias, ...]
    risk: float
    agree: tuple[int, ...]


def weigh(pairs: list[list[Candidate]], search: Search) -> Verdict:
    """Pairs see one range, give or take the antennas' spacing, so their likelihoods multiply."""
    rows = [(c.delay_s, c.std_s, c.cost, k) for k, each in enumerate(pairs) for c in each]
    # In order of delay, so that the nearest of exact aliases wins.
    delay_s, std_s, cost, pair = np.array(sorted(rows)).T
    range_m, var = LIGHT_M_S * delay_s, (LIGHT_M_S * std_s) ** 2
    member = pair == np.arange(len(pairs))[:, None]
    own = np.exp(np.maximum(np.where(member, cost, np.inf).min(axis=1) @ member - cost, -50))
    apart_m = range_m[:, None] - range_m
    weight = own * np.exp(-search.prior_cost(delay_s))
    if len(pairs) > 1:
        alike = np.exp(-(apart_m**2) / (2 * (var[:, None] + var + priors.ANTENNAS_APART_M**2)))
        support = (member * own) @ alike + priors.FAULTY_PAIR
        weight *= np.where(member, 1, support).prod(axis=0)
    weight /= weight.sum()

    near, left, modes = abs(apart_m) < thresholds.RIVAL_M, weight.copy(), []
    # Candidates within each other's error are one answer reached twice.
    peak = np.exp(-(apart_m**2) / (2 * (var[:, None] + var) + 1e-18))
    while left.sum() > thresholds.LEAST_ALIAS_WEIGHT:
        around = near[ranked(near @ left, _TIE)[0]] & (left > 0)
        top = ranked(around * (peak @ left), _TIE)[0]
        modes.append((top, left[near[top]].sum()))
        left[near[top]] = 0

    here = near[modes[0][0]] * weight * member
    here = here[here.sum(axis=1) > 0.05 * here.sum() / len(pairs)]
    best = [ranked((each > 0) * (peak @ each), _TIE)[0] for each in here]
    centre_m, spread = np.array(
        [_centre(range_m, var, each / each.sum(), k) for each, k in zip(here, best, strict=True)]
    ).T
    precision = 1 / np.maximum(spread, 1e-18)
    found_m = float(precision @ centre_m / precision.sum())
    found_var = (1 + precision @ (centre_m - found_m) ** 2) / precision.sum()
    return Verdict(
        range_m=found_m,
        std_m=float(np.sqrt(found_var)),
        aliases=tuple(
            Alias(float(range_m[k]), float(share))
            for k, share in modes[1:]
            if share >= thresholds.LEAST_ALIAS_WEIGHT
        ),
        risk=float(weight[abs(range_m - found_m) > 0.9].sum()),
        agree=tuple(int(pair[k]) for k in best),
    )


def _centre(
    range_m: np.ndarray, var: np.ndarray, weight: np.ndarray, best: int
) -> tuple[float, float]:
    """The peak of the posterior, smoothed by about its own spread, and the variance about it.

    That is the best fringe where it leads clearly, and near the mean where several are alike.
    """
    spread = weight @ (range_m - weight @ range_m) ** 2
    width = min(_SMOOTHING**2 * spread, _MOST_SMOOTHING**2 * var[best]) + var + 1e-18
    centre_m = range_m[best]
    for _ in range(20):
        pull = weight * np.exp(-((range_m - centre_m) ** 2) / (2 * width)) / width**1.5
        centre_m = pull @ range_m / pull.sum()
    return float(centre_m), float(weight @ (var + (range_m - centre_m) ** 2))

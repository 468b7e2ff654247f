"""Weighing all candidates of all antenna pairs into one range, its spread and its reliability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.tuning import thresholds
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.result import Alias


@dataclass(frozen=True)
class Verdict:
    """``pair`` is the antenna pair whose own best answer agrees best with ``range_m``."""

    range_m: float
    std_m: float
    aliases: tuple[Alias, ...]
    risk: float
    pair: int


@dataclass(frozen=True, eq=False)
class _Belief:
    range_m: np.ndarray
    std_m: np.ndarray
    weight: np.ndarray

    def near(self, range_m: float) -> np.ndarray:
        return self.weight * (abs(self.range_m - range_m) < thresholds.RIVAL_M)

    def summary(self, range_m: float) -> tuple[float, float]:
        """The weighted median of the candidates near ``range_m``, and their spread about it."""
        weight, order = self.near(range_m), np.argsort(self.range_m)
        middle = order[np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]
        var = weight @ (self.std_m**2 + (self.range_m - self.range_m[middle]) ** 2) / weight.sum()
        return float(self.range_m[middle]), float(np.sqrt(var))


def weigh(pairs: list[list[Candidate]], search: Search) -> Verdict:
    """Pairs see one range, give or take the antennas' spacing, so their likelihoods multiply."""
    beliefs = []
    for candidates in pairs:
        delay_s, std_s, cost = np.array([(c.delay_s, c.std_s, c.cost) for c in candidates]).T
        weight = np.exp(np.maximum(cost.min() - cost, -50))
        beliefs.append(_Belief(LIGHT_M_S * delay_s, LIGHT_M_S * std_s, weight / weight.sum()))

    # The floor keeps one pair that went wrong from overruling the others.
    floor = 1e-3 if len(pairs) > 1 else 0.0
    places_m = np.concatenate([belief.range_m for belief in beliefs])
    own = np.concatenate([belief.weight for belief in beliefs])
    prior = np.exp(-search.prior_cost(places_m / LIGHT_M_S))
    modes: list[tuple[float, float]] = []
    for place in np.argsort(-own * prior, kind="stable"):
        if all(abs(places_m[place] - range_m) >= thresholds.RIVAL_M for range_m, _ in modes):
            support = np.prod([belief.near(places_m[place]).sum() + floor for belief in beliefs])
            modes.append((float(places_m[place]), float(support * prior[place])))
    modes.sort(key=lambda mode: -mode[1])
    total = sum(weight for _, weight in modes)

    best_m = modes[0][0]
    agreement = [belief.near(best_m).sum() for belief in beliefs]
    ranges_m, stds_m = np.array(
        [b.summary(best_m) for b, share in zip(beliefs, agreement, strict=True) if share > 0]
    ).T
    precision = 1 / np.maximum(stds_m, 1e-9) ** 2
    range_m = float(precision @ ranges_m / precision.sum())
    var = (1 + precision @ (ranges_m - range_m) ** 2) / precision.sum()
    risk = sum(weight for place_m, weight in modes if abs(place_m - range_m) > 0.9) / total
    var += (
        sum(w * (at_m - range_m) ** 2 for at_m, w in modes[1:] if abs(at_m - range_m) <= 0.9)
        / total
    )
    aliases = tuple(
        Alias(place_m, weight / total)
        for place_m, weight in modes[1:]
        if weight / total >= thresholds.LEAST_ALIAS_WEIGHT
    )
    first = [abs(belief.range_m[0] - range_m) < thresholds.RIVAL_M for belief in beliefs]
    pair = int(np.argmax(np.add(first, agreement)))
    return Verdict(range_m, float(np.sqrt(var)), aliases, risk, pair)

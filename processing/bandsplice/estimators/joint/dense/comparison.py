"""Settling a close call between placements by each one's own evidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bandsplice.estimators.joint.dense.ascent import Ascent
from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Prior
from bandsplice.estimators.joint.dense.placement import OtherCost, Placement, aliases, same_response
from bandsplice.estimators.joint.dense.speculars import specular_cost
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.tuning import budgets, priors
from bandsplice.model.constants import LIGHT_M_S

_FAR_S = 1.0 / LIGHT_M_S


@dataclass(frozen=True, eq=False)
class Entry:
    """An alignment with its cost relative to the winner's, and its own prior if it has raced."""

    alignment: Alignment
    cost: float
    prior: Prior | None = None


def unchallenged(placements: list[Placement]) -> list[Entry]:
    return [Entry(each.alignment, each.cost - placements[0].cost) for each in placements]


def compare(
    band_set: BandSet,
    prior: Prior,
    precision: np.ndarray,
    found: list[Placement],
    other_cost: OtherCost,
    search: Search,
) -> list[Entry]:
    """All placements, the winner first. Those far behind keep the cost they came with.

    ``other_cost`` is what everything but ``band_set`` holds against an onset. If the link's last
    answer confirms the lead, only close rivals race. The lead runs the same race either
    way, so that this saves time and leaves its range as it is.
    """
    lead = found[0]
    close = [
        each
        for each in found
        if each.cost - lead.cost < (budgets.FAR_COST if _far(each, lead) else budgets.NEAR_COST)
    ][: budgets.MOST_CONTESTANTS]
    if len(close) == 1:
        return unchallenged(found)
    confirmed = search.confirms(lead.alignment.onset_s)
    if confirmed:
        close = [each for each in close if each.cost - lead.cost < budgets.NEAR_COST]

    def total(ascent: Ascent) -> float:
        return ascent.cost + other_cost(ascent.alignment.onset_s)

    ascents = [Ascent(band_set, prior, precision, each.alignment) for each in close]
    _race(ascents, ascents, total)
    twins = [] if confirmed else _twins(band_set, ascents, total, search)
    _race(twins, ascents + twins, total)
    ascents = _distinct(sorted(ascents + twins, key=total), band_set.resolution_s)

    contenders = [
        each for each in ascents if total(each) - total(ascents[0]) < budgets.HOPELESS_COST
    ]
    echoes = [0.0]
    if len(contenders) > 1:
        echoes = [specular_cost(band_set, c.prior, c.alignment) - c.cost for c in contenders]
    echoes += echoes[:1] * (len(ascents) - len(contenders))
    # The greedy choice of echoes is noisy, so the smooth prior keeps half of the say.
    costs = [
        priors.TRUST * (ascent.cost + echo / 2) + other_cost(ascent.alignment.onset_s)
        for ascent, echo in zip(ascents, echoes, strict=True)
    ]
    entries = [
        Entry(ascents[index].alignment, costs[index] - min(costs), ascents[index].prior)
        for index in np.argsort(costs)
    ]
    rest = [each for each in found if each not in close]
    return entries + unchallenged([lead, *rest])[1:]


def _far(first: Placement, second: Placement) -> bool:
    return abs(first.alignment.onset_s - second.alignment.onset_s) > _FAR_S


def _race(running: list[Ascent], field: list[Ascent], total: Callable[[Ascent], float]) -> None:
    """Step each of ``running`` until it settles, or cannot catch the best of ``field``."""
    for _ in range(budgets.MOST_STEPS):
        for ascent in running:
            ascent.step()
        best = min(map(total, field))
        running = [
            ascent
            for ascent in running
            if ascent.gained > budgets.SETTLED_COST
            and total(ascent) - best < budgets.HOPELESS_COST + 2 * ascent.gained
        ]


def _distinct(ascents: list[Ascent], near_s: float) -> list[Ascent]:
    kept: list[Ascent] = []
    for ascent in ascents:
        if not any(same_response(ascent.alignment, other.alignment, near_s) for other in kept):
            kept.append(ascent)
    return kept


def _twins(
    band_set: BandSet, rated: list[Ascent], total: Callable[[Ascent], float], search: Search
) -> list[Ascent]:
    """The leader's aliases. The rough prior chose the rivals' turns, and may have chosen badly."""
    leader = min(rated, key=total)
    starts = aliases(band_set, leader.alignment, search.nearest_s, search.last_s)
    twins = [
        twin for twin in map(leader.at, starts) if total(twin) - total(leader) < budgets.TWIN_COST
    ]
    ahead = _distinct(sorted(rated + twins, key=total), band_set.resolution_s)
    return [each for each in ahead if each in twins][: budgets.MOST_TWINS]

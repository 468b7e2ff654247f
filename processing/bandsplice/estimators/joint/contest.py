"""Settling a close call between placements by each one's own evidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bandsplice.estimators.joint.climb import Climb
from bandsplice.estimators.joint.onset import Placement, aliases, same_response
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.speculars import specular_cost
from bandsplice.estimators.joint.subspace import Alignment, Prior, Stretch
from bandsplice.model.constants import LIGHT_M_S

# A rival contests the lead within this many nats: more if it is far, as losing to it matters more.
_NEAR_COST, _FAR_COST = 4.0, 9.0
_FAR_S = 1.0 / LIGHT_M_S
_MOST_CONTESTANTS, _MOST_TWINS = 6, 3
_TWIN_COST = 18.0
# Rivals part late, once the floor ahead of the onset has sunk, so a race must run to its end.
_MOST_STEPS, _SETTLED_COST, _HOPELESS_COST = 11, 0.15, 9.0
# No room follows the prior exactly, so the full evidence would overstate the odds.
_TRUST = 0.65

OtherCost = Callable[[float], float]


@dataclass(frozen=True, eq=False)
class Entry:
    """An alignment with its cost relative to the winner's, and its own prior if it has raced."""

    alignment: Alignment
    cost: float
    prior: Prior | None = None


def unchallenged(placements: list[Placement]) -> list[Entry]:
    return [Entry(each.alignment, each.cost - placements[0].cost) for each in placements]


def contest(
    stretch: Stretch,
    prior: Prior,
    precision: np.ndarray,
    found: list[Placement],
    other_cost: OtherCost,
    search: Search,
) -> list[Entry]:
    """All placements, the winner first. Those far behind keep the cost they came with.

    ``other_cost`` is what everything but ``stretch`` holds against an onset. If the link's last
    answer confirms the lead, only close rivals race. The lead runs the same race either
    way, so that this saves time and leaves its range as it is.
    """
    lead = found[0]
    close = [
        each
        for each in found
        if each.cost - lead.cost < (_FAR_COST if _far(each, lead) else _NEAR_COST)
    ][:_MOST_CONTESTANTS]
    if len(close) == 1:
        return unchallenged(found)
    confirmed = search.confirms(lead.alignment.onset_s)
    if confirmed:
        close = [each for each in close if each.cost - lead.cost < _NEAR_COST]

    def total(climb: Climb) -> float:
        return climb.cost + other_cost(climb.alignment.onset_s)

    climbs = [Climb(stretch, prior, precision, each.alignment) for each in close]
    _race(climbs, climbs, total)
    twins = [] if confirmed else _twins(stretch, climbs, total, search)
    _race(twins, climbs + twins, total)
    climbs = _distinct(sorted(climbs + twins, key=total), stretch.resolution_s)

    contenders = [each for each in climbs if total(each) - total(climbs[0]) < _HOPELESS_COST]
    echoes = [0.0]
    if len(contenders) > 1:
        echoes = [specular_cost(stretch, c.prior, c.alignment) - c.cost for c in contenders]
    echoes += echoes[:1] * (len(climbs) - len(contenders))
    # The greedy choice of echoes is noisy, so the smooth prior keeps half of the say.
    costs = [
        _TRUST * (climb.cost + echo / 2) + other_cost(climb.alignment.onset_s)
        for climb, echo in zip(climbs, echoes, strict=True)
    ]
    entries = [
        Entry(climbs[index].alignment, costs[index] - min(costs), climbs[index].prior)
        for index in np.argsort(costs)
    ]
    rest = [each for each in found if each not in close]
    return entries + unchallenged([lead, *rest])[1:]


def _far(first: Placement, second: Placement) -> bool:
    return abs(first.alignment.onset_s - second.alignment.onset_s) > _FAR_S


def _race(running: list[Climb], field: list[Climb], total: Callable[[Climb], float]) -> None:
    """Step each of ``running`` until it settles, or cannot catch the best of ``field``."""
    for _ in range(_MOST_STEPS):
        for climb in running:
            climb.step()
        best = min(map(total, field))
        running = [
            climb
            for climb in running
            if climb.gained > _SETTLED_COST
            and total(climb) - best < _HOPELESS_COST + 2 * climb.gained
        ]


def _distinct(climbs: list[Climb], near_s: float) -> list[Climb]:
    kept: list[Climb] = []
    for climb in climbs:
        if not any(same_response(climb.alignment, other.alignment, near_s) for other in kept):
            kept.append(climb)
    return kept


def _twins(
    stretch: Stretch, rated: list[Climb], total: Callable[[Climb], float], search: Search
) -> list[Climb]:
    """The leader's aliases. The rough prior chose the rivals' turns, and may have chosen badly."""
    leader = min(rated, key=total)
    starts = aliases(stretch, leader.alignment, search.nearest_s, search.last_s)
    twins = [twin for twin in map(leader.at, starts) if total(twin) - total(leader) < _TWIN_COST]
    ahead = _distinct(sorted(rated + twins, key=total), stretch.resolution_s)
    return [each for each in ahead if each in twins][:_MOST_TWINS]

"""Settling a close call between placements by each one's own evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bandsplice.constants import LIGHT_M_S
from bandsplice.estimators.joint.chain import Run
from bandsplice.estimators.joint.onset import Placement, same_response
from bandsplice.estimators.joint.speculars import specular_cost
from bandsplice.estimators.joint.subspace import Alignment, Prior, Stretch

# A rival contests the lead within this many nats: more if it is far, as losing to it matters more.
_NEAR_COST, _FAR_COST = 6.0, 12.5
_FAR_S = 1.0 / LIGHT_M_S
_MOST_CONTESTANTS, _MOST_TWINS = 6, 3


@dataclass(frozen=True, eq=False)
class Entry:
    """A placement with its cost relative to the winner's."""

    placement: Placement
    cost: float


def unchallenged(placements: list[Placement]) -> list[Entry]:
    return [Entry(each, each.cost - placements[0].cost) for each in placements]


def contest(
    stretch: Stretch, runs: list[Run], prior: Prior, precision: np.ndarray, found: list[Placement]
) -> list[Entry]:
    """All placements, the winner first. Those far behind keep the cost they came with."""
    lead = found[0]
    close = [
        each
        for each in found
        if each.cost - lead.cost < (_FAR_COST if _far(each, lead) else _NEAR_COST)
    ][:_MOST_CONTESTANTS]
    if len(close) == 1:
        return unchallenged(found)

    def rate(placement: Placement) -> Entry:
        learned = stretch.relearn(prior, precision, placement.alignment)
        return Entry(placement, _evidence(stretch, learned, placement))

    entries = sorted(map(rate, close), key=lambda entry: entry.cost)
    twins = _twins(stretch, runs, entries[0].placement, close)[:_MOST_TWINS]
    for twin in twins:
        polished = stretch.polish(twin.alignment, precision, prior.gain_std, 2)
        entries.append(rate(replace(twin, alignment=polished)))
    entries.sort(key=lambda entry: entry.cost)
    entries = [replace(entry, cost=entry.cost - entries[0].cost) for entry in entries]
    return entries + [entry for entry in unchallenged(found) if entry.placement not in close]


def _far(first: Placement, second: Placement) -> bool:
    return abs(first.alignment.onset_s - second.alignment.onset_s) > _FAR_S


def _evidence(stretch: Stretch, prior: Prior, placement: Placement) -> float:
    """The negative log evidence of a placement, under the prior that suits it best."""
    alignment, smooth = placement.alignment, np.inf
    for _ in range(5):
        precision, log_det = stretch.precision(prior)
        alignment = stretch.polish(alignment, precision, prior.gain_std, 1)
        gained, smooth = smooth - alignment.cost - log_det, alignment.cost + log_det
        if gained < 1:
            break
        prior = stretch.relearn(prior, precision, alignment)
    # The greedy choice of echoes is noisy, so the smooth prior keeps a say.
    return 0.25 * smooth + 0.75 * specular_cost(stretch, prior, alignment) + placement.other_cost


def _twins(
    stretch: Stretch, runs: list[Run], winner: Placement, rated: list[Placement]
) -> list[Placement]:
    """The winner moved to each rival's alias, with the turns that change its response least.

    The smooth prior chose the rivals' turns, and may have missed the ones that echoes prefer.
    """
    longest = max(runs, key=lambda run: len(run.stretch))
    if not longest.period_s:
        return []
    quantum_rad, start = 2 * np.pi / stretch.order, winner.alignment
    above_hz = stretch.center_hz - longest.stretch.center_hz[0]
    known: list[Alignment] = [each.alignment for each in rated]
    twins = []
    for rival in rated:
        periods = round((rival.alignment.onset_s - start.onset_s) / longest.period_s)
        shift_s = periods * longest.period_s
        if not periods or abs(start.onset_s + shift_s - rival.alignment.onset_s) > _FAR_S:
            continue
        wanted = (start.turn_rad - 2 * np.pi * above_hz * shift_s) / quantum_rad
        # A run that falls halfway between two turns gives two twins.
        for nudge in (-0.01, 0.01):
            turn_rad = quantum_rad * np.rint(wanted + nudge)
            twin = replace(start, onset_s=start.onset_s + shift_s, turn_rad=turn_rad)
            if not any(same_response(twin, other, stretch.resolution_s) for other in known):
                known.append(twin)
                twins.append(Placement(twin, rival.other_cost))
    return twins

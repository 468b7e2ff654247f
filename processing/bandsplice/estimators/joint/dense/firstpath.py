"""Which of the resolved arrivals is the direct path, and how well its delay is known."""

from __future__ import annotations

import math
from dataclasses import replace

from bandsplice.estimators.joint.dense.arrivals import Arrival, Resolved, Window
from bandsplice.estimators.joint.dense.likelihood import Alignment
from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.tuning import priors, thresholds

_LEAD_CELLS, _LONGEST_LEAD_CELLS = 0.25, 0.35


def first_path(window: Window, alignment: Alignment) -> tuple[Resolved, list[Candidate]]:
    """The arrivals around the onset, and those that could be the direct path, likeliest first."""
    cell_s, resolved = window.cell_s, window.resolve(alignment)
    candidates = _candidates(resolved, cell_s)
    lead_s = candidates[0].delay_s - resolved.alignment.onset_s if candidates else 0.0
    if lead_s > _LONGEST_LEAD_CELLS * cell_s:
        # A precursor leaves the onset vague, and an arrival leans towards wherever it fell.
        again = window.resolve(resolved.alignment.shifted(lead_s - _LEAD_CELLS * cell_s))
        for each in _candidates(again, cell_s):
            if abs(each.delay_s - candidates[0].delay_s) < _LEAD_CELLS * cell_s:
                return again, [replace(candidates[0], delay_s=each.delay_s), *candidates[1:]]
    return resolved, candidates


def _candidates(resolved: Resolved, cell_s: float) -> list[Candidate]:
    """Each arrival with the chance that it is real and all before it are not; likeliest first.

    Empty if none stands out.
    """
    candidates, unclaimed = [], 1.0
    for index, arrival in enumerate(resolved.arrivals):
        later = resolved.arrivals[index + 1 :]
        real = _chance_real(arrival, later, cell_s)
        if unclaimed * real > 1e-4:
            std_s = _std_s(arrival, later, resolved, cell_s)
            candidates.append(Candidate(arrival.delay_s, std_s, -math.log(unclaimed * real)))
        unclaimed *= 1 - real
    return sorted(candidates, key=lambda candidate: candidate.cost) if unclaimed < 0.3 else []


def _chance_real(arrival: Arrival, later: list[Arrival], cell_s: float) -> float:
    level_db = 10 * math.log10(arrival.power)
    skirts_db = [
        10 * math.log10(each.power)
        + priors.SKIRT_DB
        + priors.SKIRT_DB_AT_ONE_CELL * ((each.delay_s - arrival.delay_s) / cell_s) ** 2
        for each in later
    ]
    clear = _logistic((level_db - max([priors.FLOOR_DB, *skirts_db])) / priors.SOFTNESS_DB)
    possible = _logistic((level_db - priors.LOWER_FLOOR_DB) / priors.SOFTNESS_DB)
    return max(clear, priors.DOUBT * possible) * _logistic(
        arrival.significance - thresholds.LEAST_SIGNIFICANCE
    )


def _std_s(arrival: Arrival, later: list[Arrival], resolved: Resolved, cell_s: float) -> float:
    """Noise, the peak's own width, and the pull of echoes too near to resolve cleanly."""
    near = sum(
        each.power * math.exp(-(((each.delay_s - arrival.delay_s) / cell_s) ** 2)) for each in later
    )
    pull = priors.NEIGHBOUR_ERROR**2 * near + priors.DIFFUSE_ERROR**2 * resolved.echo_power_per_cell
    pull_s = cell_s * min(math.sqrt(pull / arrival.power), 0.3)
    return math.hypot(resolved.alignment.onset_std_s, arrival.width_s / 2, pull_s)


def _logistic(x: float) -> float:
    return 0.5 * (1 + math.tanh(x / 2))

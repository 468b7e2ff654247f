"""Which of the resolved arrivals is the direct path."""

from __future__ import annotations

import math

from bandsplice.estimators.joint.arrivals import Resolved
from bandsplice.estimators.joint.solution import Candidate

# An arrival this far below the whole response is as likely an artefact as a path.
_FLOOR_DB = -23.0
# Antennas and filters give every path a skirt, which falls off like a Gaussian pulse.
_SKIRT_DB, _SKIRT_DB_AT_ONE_CELL = -1.0, -6.0
_SOFTNESS_DB = 1.3
_LEAST_SIGNIFICANCE = 8.0


def first_path(resolved: Resolved, cell_s: float) -> list[Candidate]:
    """Each arrival with the chance that it is real and all before it are not; likeliest first."""
    arrivals, alignment = resolved.arrivals, resolved.alignment
    levels_db = [10 * math.log10(arrival.power) for arrival in arrivals]
    candidates, unclaimed = [], 1.0
    for index, (arrival, level_db) in enumerate(zip(arrivals, levels_db, strict=True)):
        skirts_db = [
            later_db
            + _SKIRT_DB
            + _SKIRT_DB_AT_ONE_CELL * ((later.delay_s - arrival.delay_s) / cell_s) ** 2
            for later, later_db in zip(arrivals[index + 1 :], levels_db[index + 1 :], strict=True)
        ]
        real = _logistic((level_db - max([_FLOOR_DB, *skirts_db])) / _SOFTNESS_DB)
        real *= _logistic(arrival.significance - _LEAST_SIGNIFICANCE)
        if unclaimed * real > 1e-4:
            std_s = math.hypot(alignment.onset_std_s, arrival.width_s / 2)
            candidates.append(Candidate(arrival.delay_s, std_s, -math.log(unclaimed * real)))
        unclaimed *= 1 - real
    if unclaimed > 0.05:
        # Nothing stands out, as under heavy noise: the smooth prior's onset is all there is.
        std_s = math.hypot(alignment.onset_std_s, cell_s / 2)
        candidates.append(Candidate(alignment.onset_s, std_s, -math.log(unclaimed)))
    return sorted(candidates, key=lambda candidate: candidate.cost)


def _logistic(x: float) -> float:
    return 0.5 * (1 + math.tanh(x / 2))

"""Which ranges to consider: a little more than the user allows, to notice a target beyond."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.stack import Stack, clusters
from bandsplice.estimators.joint.tuning import budgets, priors
from bandsplice.model.constants import LIGHT_M_S


def period_s(center_hz: np.ndarray, order: int) -> float:
    """The shift of delay that turns of 2 pi / ``order`` can hide; 0 if they hide every shift."""
    divisor_hz = 1e3 * np.gcd.reduce(np.rint(np.diff(center_hz) / 1e3).astype(np.int64))
    return float(1 / (order * divisor_hz)) if order and divisor_hz else 0.0


@dataclass(frozen=True)
class Search:
    """First-path delays from ``nearest_s`` to ``last_s``, which is at most one period on.

    ``allowed_s`` is the user's limit. ``period_s`` is the plan's exact alias, or 0 if the plan
    gives no range. ``hint_s`` is the link's last answer.
    """

    nearest_s: float
    allowed_s: float
    last_s: float
    period_s: float
    hint_s: float | None

    @classmethod
    def of(cls, stack: Stack, max_range_m: float, hint_m: float | None = None) -> Search:
        label = clusters(stack.center_hz, stack.group)
        rates_hz = []
        for each in np.unique(label):
            bands = (label == each) & (stack.turns > 0)
            period = period_s(stack.center_hz[bands], 2 * stack.turns[bands].max(initial=0))
            rates_hz += [round(1 / period)] if period else []
        period = 1 / math.gcd(*rates_hz) if rates_hz else 0.0
        nearest_s, allowed_s = (
            -priors.MARGIN_M / LIGHT_M_S,
            (max_range_m + priors.MARGIN_M) / LIGHT_M_S,
        )
        beyond_s = (1.5 * max_range_m + budgets.LOOK_BEYOND_M) / LIGHT_M_S
        hint_s = None if hint_m is None else hint_m / LIGHT_M_S
        return cls(nearest_s, allowed_s, min(beyond_s, nearest_s + period), period, hint_s)

    def grid_s(self, step_s: float) -> np.ndarray:
        return np.arange(self.nearest_s, self.last_s + step_s / 2, step_s)

    def confirms(self, delay_s: float) -> bool:
        """Whether the link's last answer was here."""
        return self.hint_s is not None and abs(delay_s - self.hint_s) < -self.nearest_s

    def unfold(self, candidates: list[Candidate]) -> list[Candidate]:
        """Add each candidate's exact aliases within the user's limit."""
        return candidates + [
            replace(each, delay_s=each.delay_s + turn * self.period_s)
            for each in candidates
            for turn in range(1, int((self.allowed_s - each.delay_s) / self.period_s) + 1)
        ]

    def prior_cost(self, delay_s: float | np.ndarray) -> np.ndarray:
        """Negative log prior. It also falls off across the margins, where a twin may lie inside."""
        margin_s = -self.nearest_s
        outside_s = np.maximum(-delay_s, delay_s - (self.allowed_s - margin_s))
        return -math.log(priors.BEYOND_ODDS) * np.clip(4 * outside_s / margin_s - 0.3, 0, 1)

"""Hop plans: reading, rating and proposing them."""

from bandsplice.planning.plan import DEFAULT_PLAN, HopPlan, load_plan, plan_names
from bandsplice.planning.proposal import propose
from bandsplice.planning.rating import Rating, alias_warning, rate, unambiguous_range_m

__all__ = [
    "DEFAULT_PLAN",
    "HopPlan",
    "Rating",
    "alias_warning",
    "load_plan",
    "plan_names",
    "propose",
    "rate",
    "unambiguous_range_m",
]

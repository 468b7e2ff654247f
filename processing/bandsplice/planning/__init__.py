"""Hop plans: reading, rating and proposing them."""

from bandsplice.planning.plan import DEFAULT_PLAN, HopPlan, load_plan, plan_names

__all__ = ["DEFAULT_PLAN", "HopPlan", "load_plan", "plan_names"]

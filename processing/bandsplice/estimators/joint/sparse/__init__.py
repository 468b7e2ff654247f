"""The model of a few paths. `likelihood` states it; the other modules search it."""

from bandsplice.estimators.joint.sparse.solve import solve, solve_from

__all__ = ["solve", "solve_from"]

"""The room model. `profile` and `likelihood` state it; the other modules search it."""

from bandsplice.estimators.joint.dense.solve import solve

__all__ = ["solve"]

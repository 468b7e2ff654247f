"""The room model.

model     profile; basis, unknowns and likelihood (a sub-band); window and onset (all joined)
search    bandwise, splice, scan, speculars, echoes, in that order
kernels   blocks, newton, evidence
"""

from bandsplice.estimators.joint.dense.solve import solve

__all__ = ["solve"]

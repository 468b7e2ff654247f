"""Public names whose code is in `bandsplice.model.constants`."""

from bandsplice.model.constants import LIGHT_M_S

__all__ = ["LIGHT_M_S"]

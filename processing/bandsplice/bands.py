"""Public names whose code is in `bandsplice.model.bands`."""

from bandsplice.model.bands import Band, Sweep

__all__ = ["Band", "Sweep"]

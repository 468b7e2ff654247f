"""Public names whose code is in `bandsplice.model.result`."""

from bandsplice.model.result import Alias, DelayProfile, Estimate, Path, Response

__all__ = ["Alias", "DelayProfile", "Estimate", "Path", "Response"]

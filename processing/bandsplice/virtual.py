"""Public names whose code is in `bandsplice.simulation.virtual`."""

from bandsplice.simulation.virtual import Faults, RoomSpec, VirtualRoom

__all__ = ["Faults", "RoomSpec", "VirtualRoom"]

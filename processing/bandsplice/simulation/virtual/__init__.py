"""A simulated room in which real agents use virtual cards.

::

    spec = RoomSpec(nic="ath9k", positions_m={"tag": (2, 3), "anchor": (7, 5)})
    with VirtualRoom(spec) as room:
        card = CardConfig("tag", "ath9k", room=room.path)
"""

from bandsplice.simulation.virtual.control import VirtualRoom
from bandsplice.simulation.virtual.spec import RoomSpec, Truth
from bandsplice_capture.virtual.faults import Faults

__all__ = ["Faults", "RoomSpec", "Truth", "VirtualRoom"]

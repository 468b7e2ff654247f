"""A simulated room in which real agents use virtual cards.

::

    spec = RoomSpec(nic=DEFAULT_NIC, positions_m={"tag": (2, 3), "anchor": (7, 5)})
    with VirtualRoom(spec) as room:
        card = CardConfig("tag", spec.nic, room=room.path)
"""

from bandsplice.simulation.virtual.control import VirtualRoom
from bandsplice.simulation.virtual.spec import RoomSpec, Truth
from bandsplice_capture.virtual.faults import Faults

__all__ = ["Faults", "RoomSpec", "Truth", "VirtualRoom"]

"""Physical constants and the split of the spectrum."""

LIGHT_M_S = 299_792_458.0

# A card has one front end for 2.4 GHz and another for 5 GHz, each with its own delay and phase.
_PART_BOUNDARY_HZ = 3.3e9
PARTS = ("low", "high")


def part_of(center_hz: float) -> str:
    """The part of the spectrum that holds a band: ``low`` (2.4 GHz) or ``high`` (5 GHz)."""
    return PARTS[int(center_hz > _PART_BOUNDARY_HZ)]

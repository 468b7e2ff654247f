"""Physical constants and the split of the spectrum."""

import math

LIGHT_M_S = 299_792_458.0

# A card has a front end for each part of the spectrum, with its own delay and phase.
PART_NAMES = {"low": "2.4 GHz", "high": "5 GHz", "six": "6 GHz"}
PARTS = tuple(PART_NAMES)
PART_BOUNDARIES_HZ = (3.3e9, 5.925e9)


def part_of(center_hz: float) -> str:
    """The part of the spectrum that holds a band: ``low``, ``high`` or ``six``."""
    return PARTS[sum(center_hz > boundary_hz for boundary_hz in PART_BOUNDARIES_HZ)]


def width_of(reach_hz: float) -> int:
    """The narrowest channel width, in MHz, that holds tones this far from the centre."""
    # A little slack, as the paper's 65 tones reach the very edge.
    return 20 << max(math.ceil(math.log2(max(reach_hz, 1) / 10.5e6)), 0)


def width_name(width_mhz: int) -> str:
    return f"HT{width_mhz}" if width_mhz <= 40 else f"{width_mhz} MHz wide"

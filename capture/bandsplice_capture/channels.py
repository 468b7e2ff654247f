"""WiFi channels as a card is tuned to them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from bandsplice_capture.errors import InputError

SPACING_HZ = 312.5e3
_CENTER_OFFSET_MHZ = {"HT20": 0, "HT40+": 10, "HT40-": -10}
_SPELLING = re.compile(r"([0-9]{1,4})\s*(HT20|HT40[+-]|[+-])?", re.IGNORECASE)


@dataclass(frozen=True, order=True)
class Channel:
    """A primary channel and a width: ``HT20``, ``HT40+`` or ``HT40-``."""

    primary_mhz: int
    width: str = "HT20"

    def __post_init__(self) -> None:
        if self.width not in _CENTER_OFFSET_MHZ:
            raise InputError(f"channel width {self.width!r} is not HT20, HT40+ or HT40-")
        if not (2200 <= self.primary_mhz <= 2750 or 4750 <= self.primary_mhz <= 6150):
            raise InputError(f"{self.primary_mhz} MHz is outside what these cards can tune to")

    @property
    def center_hz(self) -> float:
        """The middle of the band, which at HT40 is 10 MHz off the primary channel."""
        return 1e6 * (self.primary_mhz + _CENTER_OFFSET_MHZ[self.width])

    @property
    def width_mhz(self) -> int:
        return 20 if self.width == "HT20" else 40

    @classmethod
    def parse(cls, text: str | int) -> Channel:
        """Read a channel number or MHz, with an optional width: ``36``, ``36+``, ``5180 HT40+``."""
        match = _SPELLING.fullmatch(str(text).strip())
        if not match:
            raise InputError(f"{text!r} is not a channel; write 36, 36+, 40- or 5180 HT40+")
        number, width = int(match[1]), (match[2] or "HT20").upper()
        if 1 <= number <= 13:
            number = 2407 + 5 * number
        elif number == 14:
            number = 2484
        elif 32 <= number <= 177:
            number = 5000 + 5 * number
        elif number < 1000:
            raise InputError(f"there is no WiFi channel {number}")
        return cls(number, "HT40" + width if width in "+-" else width)

    def __str__(self) -> str:
        return f"{self.primary_mhz} {self.width}"

"""The CSI of Intel's AX200 and AX210, which FeitCSI and PicoScenes both store as the card gives it.

Each value is two 16-bit numbers, the imaginary part first. Read the other way round, as FeitCSI
does, echoes come before the first path and a 40 MHz frame turns the wrong way at its centre.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bandsplice.io.logs.shared import ofdm
from bandsplice.io.logs.shared.framing import UnreadError
from bandsplice.io.logs.shared.packetwise import Shape

# Where the card's own header holds its microsecond clock and its rate_n_flags.
CLOCK_AT, RATE_AT = 88, 92
BEAMFORMED = 1 << 19
BEAMFORMED_NOTE = (
    "some frames were beamformed: their CSI includes the sender's steering, "
    "so its echoes and phase are not the room's alone"
)


@lru_cache(maxsize=256)
def shape(
    kind: str, width_mhz: int, stored: int, antennas: tuple[int, ...], streams: int, offset: int = 0
) -> Shape:
    """``stored`` values for each antenna and stream, on a grid moved by ``offset`` tones."""
    unread = UnreadError(f"{kind} frames of {width_mhz} MHz with {stored} tones")
    if not ofdm.has_grid(kind, width_mhz):
        raise unread
    grid = ofdm.grid(kind, width_mhz)
    kept = np.ones(len(grid.tones), bool)
    source, half = np.arange(len(kept)), len(kept) // 2
    if stored == (~grid.is_pilot).sum():
        kept, source = ~grid.is_pilot, np.arange(stored)
    elif width_mhz == 160 and stored - half == 1 << half.bit_length():
        # Some firmware pads the lower half to a power of two.
        source[half:] += stored - len(kept)
    elif stored != len(kept):
        raise unread
    wrong = grid.is_pilot
    if width_mhz == 160:
        # Five tones at each of -60 and 60 MHz come out up to 9 dB low.
        wrong = wrong | (np.abs(np.abs(grid.tones) - 60e6 / grid.spacing_hz) <= 2)
    sent = grid.rotation * ofdm.cyclic_shifts(streams, grid.tones * grid.spacing_hz)

    def decode(raws: Sequence[bytes], same_card: bool) -> np.ndarray:
        parts = np.frombuffer(b"".join(raws), "<i2").reshape(-1, len(antennas), streams, stored, 2)
        return (parts[..., 1] + 1j * parts[..., 0])[..., source]

    correction = np.where(wrong, np.nan, sent.conj())[:, kept]
    return Shape(antennas, streams, grid.tones[kept] + offset, decode, correction)

"""Atheros records, as the Atheros CSI Tool writes them in the capturing host's byte order.

The layout follows ``ar9003_csi.h`` of xieyaxiongfly/Atheros-CSI-Tool.
"""

from __future__ import annotations

import struct
from functools import lru_cache

from bandsplice_capture.errors import RecordError
from bandsplice_capture.nics.base import ANTENNAS, CLOCK_WRAP_US, Layout

TONES = {20: (*range(-28, 0), *range(1, 29)), 40: (*range(-58, -1), *range(2, 59))}
HEADER_BYTES = 25
# Indexed by ``big_endian``.
_SHAPE_FIELDS = tuple(struct.Struct(order + "8xHH3x4Bx3bH").unpack_from for order in "<>")
ABSENT = -128


def check(raw: bytes, big_endian: bool) -> Layout:
    size = len(raw)
    if size < HEADER_BYTES:
        raise RecordError(f"an Atheros record of {size} bytes is shorter than its header")
    fields = _SHAPE_FIELDS[big_endian](raw)
    csi_bytes, mhz, ht40, tones, chains, streams, a, b, c, frame_bytes = fields
    if size != HEADER_BYTES + csi_bytes + frame_bytes:
        raise RecordError(
            f"an Atheros record of {size} bytes claims {csi_bytes} of CSI "
            f"and {frame_bytes} of frame"
        )
    return _layout(
        csi_bytes, mhz, ht40, tones, chains, streams, a != ABSENT, b != ABSENT, c != ABSENT
    )


@lru_cache(maxsize=4096)
def _layout(
    csi_bytes: int, mhz: int, ht40: int, tones: int, chains: int, streams: int, *heard: bool
) -> Layout:
    if not (2200 <= mhz <= 2750 or 4750 <= mhz <= 6150):
        raise RecordError(f"an Atheros record claims a frequency of {mhz} MHz")
    width_mhz = 40 if ht40 else 20
    if not csi_bytes:
        return Layout((), 0, width_mhz, mhz, HEADER_BYTES, HEADER_BYTES)
    if ht40 > 1 or tones != len(TONES[width_mhz]):
        raise RecordError(f"an Atheros record claims {tones} tones with bandwidth code {ht40}")
    if not (1 <= chains <= ANTENNAS and 1 <= streams <= ANTENNAS):
        raise RecordError(f"an Atheros record claims {chains} chains and {streams} streams")
    if csi_bytes != tones * chains * streams * 20 // 8:
        raise RecordError(f"{csi_bytes} bytes are not an Atheros {chains}x{streams} matrix")
    # Rows are the enabled chains, which only the RSSI fields name.
    antennas = tuple(antenna for antenna in range(ANTENNAS) if heard[antenna])
    if len(antennas) != chains:
        antennas = tuple(range(chains))
    return Layout(antennas, streams, width_mhz, mhz, HEADER_BYTES, HEADER_BYTES + csi_bytes)


def clock_us(raw: bytes, big_endian: bool) -> int:
    return int.from_bytes(raw[:8], "big" if big_endian else "little") % CLOCK_WRAP_US

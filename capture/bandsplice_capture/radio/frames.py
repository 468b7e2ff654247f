"""The 802.11 data frame that carries a payload, and the radiotap header that injects it."""

from __future__ import annotations

import struct
import zlib

# Some firmware measures CSI only on frames with this as both receiver and transmitter.
_ADDRESS = bytes.fromhex("0016ea123456")
_HEADER = b"\x08\x00\xff\xff" + 2 * _ADDRESS + 6 * b"\xff" + b"\0\0"
_ADDRESSES = slice(4, 16)

_RADIOTAP = struct.Struct("<BxHIHBBB")
_TX_FLAGS_AND_MCS = 1 << 15 | 1 << 19
_NO_ACK = 0x0008
_KNOWN_WIDTH_INDEX_GUARD = 0x07


def _radiotap(width_mhz: int) -> bytes:
    """MCS 0 with the long guard interval, unacknowledged so that it is never sent twice."""
    return _RADIOTAP.pack(
        0, _RADIOTAP.size, _TX_FLAGS_AND_MCS, _NO_ACK, _KNOWN_WIDTH_INDEX_GUARD, width_mhz == 40, 0
    )


_PREFIXES = {width_mhz: _radiotap(width_mhz) + _HEADER for width_mhz in (20, 40)}


def packet(payload: bytes, width_mhz: int) -> bytes:
    """What to write to a monitor interface's raw socket."""
    return _PREFIXES[width_mhz] + payload


def on_air(packed: bytes) -> bytes:
    """The frame that a packet becomes: no radiotap header, and an FCS."""
    frame = packed[int.from_bytes(packed[2:4], "little") :]
    return frame + zlib.crc32(frame).to_bytes(4, "little")


def is_ours(frame: bytes) -> bool:
    return frame[:1] == _HEADER[:1] and frame[_ADDRESSES] == _HEADER[_ADDRESSES]


def payload_of(frame: bytes) -> bytes | None:
    """The payload, or None if the FCS is wrong: both drivers also report damaged frames."""
    if zlib.crc32(frame[:-4]).to_bytes(4, "little") != frame[-4:]:
        return None
    return frame[len(_HEADER) : -4]

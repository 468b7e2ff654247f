"""The two 802.11 frames that carry a payload, and the radiotap header that injects them.

A data frame is the plain one. A probe response is *stamped*: its body opens with eight bytes in
which the sending hardware writes its clock, the TSF.
"""

from __future__ import annotations

import struct
import zlib

# Some firmware measures CSI only on frames with this as both receiver and transmitter.
ADDRESS = bytes.fromhex("0016ea123456")
_ADDRESSES = slice(4, 16)
_DATA = b"\x08\x00\xff\xff" + 2 * ADDRESS + 6 * b"\xff" + b"\0\0"
# A card sets its own clock by the frames of its own network, so the BSSID is nobody's.
_OUI = b"\x02BS"
_PROBE_RESPONSE = b"\x50\x00\xff\xff" + 2 * ADDRESS + _OUI + b"\0\0\1" + b"\0\0"
_STAMP = slice(len(_PROBE_RESPONSE), len(_PROBE_RESPONSE) + 8)
# The stamp, a beacon interval, no capabilities, an empty SSID, and a vendor's element.
_STAMPED = _PROBE_RESPONSE + bytes(8) + b"\x64\0\0\0" + b"\0\0" + b"\xdd"
_STAMPED_PAYLOAD = len(_STAMPED) + 1 + len(_OUI)

_RADIOTAP = struct.Struct("<BxHIHBBB")
_TX_FLAGS_AND_MCS = 1 << 15 | 1 << 19
_NO_ACK = 0x0008
_KNOWN_WIDTH_INDEX_GUARD = 0x07


def _radiotap(width_mhz: int) -> bytes:
    """MCS 0 with the long guard interval, unacknowledged so that it is never sent twice."""
    return _RADIOTAP.pack(
        0, _RADIOTAP.size, _TX_FLAGS_AND_MCS, _NO_ACK, _KNOWN_WIDTH_INDEX_GUARD, width_mhz == 40, 0
    )


_RADIOTAPS = {width_mhz: _radiotap(width_mhz) for width_mhz in (20, 40)}


def packet(payload: bytes, width_mhz: int, stamped: bool = False) -> bytes:
    """What to write to a monitor interface's raw socket. A stamped frame holds 252 bytes."""
    head = _STAMPED + bytes([len(_OUI) + len(payload)]) + _OUI if stamped else _DATA
    return _RADIOTAPS[width_mhz] + head + payload


def on_air(packed: bytes) -> bytes:
    """The frame that a packet becomes: no radiotap header, and an FCS."""
    return _with_fcs(packed[int.from_bytes(packed[2:4], "little") :])


def is_ours(frame: bytes) -> bool:
    return frame[_ADDRESSES] == _DATA[_ADDRESSES] and frame[0] in (_DATA[0], _STAMPED[0])


def is_stamped(frame: bytes) -> bool:
    return frame[:1] == _STAMPED[:1]


def with_stamp(frame: bytes, tsf_us: int) -> bytes:
    """What the sending hardware makes of a stamped frame."""
    stamp = (tsf_us % (1 << 64)).to_bytes(8, "little")
    return _with_fcs(frame[: _STAMP.start] + stamp + frame[_STAMP.stop : -4])


def stamp_of(frame: bytes) -> int | None:
    """The stamp's low 32 bits, as many as an arrival's has. 0 = not filled; None: a data frame."""
    return int.from_bytes(frame[_STAMP][:4], "little") if is_stamped(frame) else None


def payload_of(frame: bytes) -> bytes | None:
    """The payload, or None if the FCS is wrong: drivers also report damaged frames."""
    if _with_fcs(frame[:-4]) != frame:
        return None
    return frame[_STAMPED_PAYLOAD if is_stamped(frame) else len(_DATA) : -4]


def _with_fcs(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(4, "little")

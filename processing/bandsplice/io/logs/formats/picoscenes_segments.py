"""PicoScenes' segments, and those of them that every radio writes alike."""

from __future__ import annotations

import math
import struct
from functools import lru_cache
from typing import NamedTuple

from bandsplice.io.logs.shared.framing import UnreadError
from bandsplice_capture.errors import RecordError

# Its version and its body.
Segment = tuple[int, bytes]

# Device, card time, host time, control channel, noise, and RSSI in all and on each chain.
# An empty string holds the place of a field that the version lacks.
_BASIC = {
    1: struct.Struct("<HQ0sH9x5b"),
    2: struct.Struct("<HQ0sH11x5b"),
    3: struct.Struct("<HQ0s2xH13x5b"),
    4: struct.Struct("<HQQ2xH13x5b"),
    5: struct.Struct("<HQQ4xH13x10b"),
    6: struct.Struct("<HQQ4xH13x10f"),
}
# The first fields of ExtraInfo, each present if its bit of the feature code is set.
_EXTRA_BYTES = (2, 8, 6, 6, 4, 1, 20, 1, 1, 1, 8, 4, 4, 2, 1, 1, 2, 1, 1, 1)
_EXTRA_NAMES = {7: "transmit_chains", 12: "last_sent_us", 19: "agc_db"}
_ABSENT = -128


class Basic(NamedTuple):
    """``rssi`` is in all and then by chain, NaN where absent. It is in dBm, or else counts from
    ``floor_dbm``."""

    device: int
    time_us: float
    host_time_s: float
    primary_mhz: int
    rssi: list[float]
    floor_dbm: float | None


def split(data: bytes, at: int, count: int, whole: bool = True) -> tuple[dict[bytes, Segment], int]:
    """The first segment of each name, and where they end. Unless ``whole``, they may be cut."""
    found: dict[bytes, Segment] = {}
    for _ in range(count):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        body = at + 7 + sum(data[at + 4 : at + 5])
        if not body <= end <= len(data):
            if whole:
                raise RecordError("a segment overruns its frame")
            break
        version = int.from_bytes(data[body - 2 : body], "little")
        found.setdefault(data[at + 5 : body - 2].rstrip(b"\0"), (version, data[body:end]))
        at = end
    return found, at


def basic(version: int, body: bytes) -> Basic:
    if version not in _BASIC:
        raise UnreadError(f"frames with version {version} of RxSBasic")
    device, ticks, host_ns, primary_mhz, noise, *rssi = _BASIC[version].unpack(body)
    # An SDR's clock may be Unix time in nanoseconds. The cards count microseconds.
    if ticks > 1e18:
        host_ns, ticks = host_ns or ticks, ticks % (1000 << 32) / 1000
    host_time_s = host_ns / 1e9 if host_ns and 1e18 < host_ns < 1e19 else math.nan
    rssi = [value if _ABSENT < value < 128 else math.nan for value in rssi]
    floor_dbm = noise if version < 3 else None
    return Basic(device, ticks % 2**32, host_time_s, primary_mhz, rssi, floor_dbm)


def extra_info(segment: Segment | None) -> dict[str, int]:
    if segment is None:
        return {}
    body = segment[1]
    code = int.from_bytes(body[:4], "little")
    places = _extra_places(code, long_clocks=body[6:14] == (2).to_bytes(8, "little"))
    return {name: int.from_bytes(body[place], "little") for name, place in places}


@lru_cache(maxsize=64)
def _extra_places(code: int, long_clocks: bool) -> list[tuple[str, slice]]:
    places, at = [], 4
    for bit, size in enumerate(_EXTRA_BYTES):
        size = (8 if long_clocks and bit in (11, 12) else size) * (code >> bit & 1)
        if size and bit in _EXTRA_NAMES:
            places.append((_EXTRA_NAMES[bit], slice(at, at + size)))
        at += size
    return places

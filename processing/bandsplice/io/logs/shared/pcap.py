"""Packets and their times from tcpdump's pcap files and Wireshark's pcapng."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator

from bandsplice.io.logs.shared.framing import Framing
from bandsplice_capture.errors import RecordError

_LONGEST = 1 << 18
_TICKS_S = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}
_SECTION, _BYTE_ORDER, _INTERFACE, _PACKET = 0x0A0D0D0A, 0x1A2B3C4D, 1, 6


class Pcap:
    """A file header is taken as one more record, so files joined with ``cat`` read as one."""

    def __init__(self, order: str) -> None:
        self.order, self._tick_s = order, 1e-6
        # A whole packet's two lengths are equal.
        length = rb"..\0\0" if order == "<" else rb"\0\0.."
        sign = re.compile(rb"(?s).{8}(?!\0{4})(" + length + rb")\1")
        self.framing = Framing(16, self._length, sign)

    def _length(self, head: bytes) -> int:
        first, fraction, kept, sent = struct.unpack(self.order + "4I", head)
        if first in _TICKS_S:
            return 24
        return 16 + kept if fraction < 10**9 and 14 <= kept <= sent <= _LONGEST else 0

    def packet(self, record: bytes) -> tuple[float, bytes] | None:
        """The Unix time and the bytes captured, if the record is a packet."""
        first, fraction = struct.unpack_from(self.order + "2I", record)
        if first in _TICKS_S:
            self._tick_s = _TICKS_S[first]
            return None
        return first + fraction * self._tick_s, record[16:]


class Pcapng(Pcap):
    def __init__(self, order: str) -> None:
        self.order = order
        self._ticks_s: list[float] = []
        sign = rb"(?s)\x06\0\0\0..\0\0" if order == "<" else rb"\0\0\0\x06\0\0"
        self.framing = Framing(8, self._length, re.compile(sign))

    def _length(self, head: bytes) -> int:
        kind, length = struct.unpack(self.order + "2I", head)
        known = 0 < kind <= 16 or kind == _SECTION or kind & 0xFFFF == 0xBAD
        return length if known and 12 <= length <= 2 * _LONGEST and not length % 4 else 0

    def packet(self, record: bytes) -> tuple[float, bytes] | None:
        (kind,) = struct.unpack_from(self.order + "I", record)
        if record[4:8] != record[-4:]:
            raise RecordError("a block's two lengths differ")
        if kind == _SECTION:
            self._ticks_s.clear()
        elif kind == _INTERFACE and len(self._ticks_s) < 256:
            power = (dict(self._options(record[16:-4])).get(9) or b"\6")[0]
            self._ticks_s.append(0.5 ** (power & 127) if power & 128 else 10.0**-power)
        if kind != _PACKET:
            return None
        interface, high, low, kept = struct.unpack_from(self.order + "8x4I", record)
        # Where damage took the interface's block, the size of the time shows its unit.
        likely_s = 1e-9 if high << 32 > 1e17 else 1e-6
        tick_s = self._ticks_s[interface] if interface < len(self._ticks_s) else likely_s
        return (high << 32 | low) * tick_s, record[28:-4][:kept]

    def _options(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        at = 0
        while at + 4 <= len(data):
            code, length = struct.unpack_from(self.order + "2H", data, at)
            yield code, data[at + 4 : at + 4 + length]
            at += 4 + (length + 3) // 4 * 4


def container(start: bytes) -> Pcap | None:
    """A fresh reader for a capture that starts so."""
    for order in "<>" if len(start) >= 12 else "":
        first, _, third = struct.unpack_from(order + "3I", start)
        if first in _TICKS_S:
            return Pcap(order)
        if (first, third) == (_SECTION, _BYTE_ORDER):
            return Pcapng(order)
    return None

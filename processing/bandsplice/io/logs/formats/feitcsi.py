"""FeitCSI: each record is an Intel AX card's own 272-byte header, then its CSI.

The layout follows ``include/Csi.h`` of KuskoSoft/FeitCSI. No known field gives the frequency.
"""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, Self

from bandsplice.io.logs.format import Block
from bandsplice.io.logs.shared import ax2xx, ofdm
from bandsplice.io.logs.shared.framing import Framing, UnreadError
from bandsplice.io.logs.shared.packetwise import Packet, PacketwiseLog, levels_dbm, total_dbm
from bandsplice_capture.errors import RecordError

_HEADER_BYTES = 272
_SIZES = struct.Struct("<I42xBB4xI")
_FIELDS = struct.Struct("<12xQ40xII6s14xII")
_KINDS = {1: ofdm.LEGACY, 2: ofdm.HT, 3: ofdm.HT, 4: ofdm.HE}


def _length(head: bytes, value_bytes: int = 4) -> int:
    size, chains, streams, tones = _SIZES.unpack_from(head)
    sound = 1 <= chains <= 2 and 1 <= streams <= 4 and 48 <= tones <= 4096
    return _HEADER_BYTES + size if sound and size == value_bytes * chains * streams * tones else 0


_FRAMING = Framing(
    _SIZES.size, _length, re.compile(rb"(?s)..[\0-\2]\0.{42}[\1\2][\1-\4].{5}[\0-\x10]\0\0")
)


class FeitCsiLog(PacketwiseLog):
    name = "feitcsi"
    title = "FeitCSI"
    # The file does not say which of the two cards it is from.
    nic = "ax200"

    @classmethod
    def recognise(cls, start: bytes) -> Self | None:
        log = cls()
        if len(start) >= _SIZES.size and _length(start, value_bytes=16):
            raise RecordError("it holds FeitCSI's processed output; give the file that it measured")
        if len(start) < _SIZES.size or not _length(start):
            log.proof = sum(1 for _ in _FRAMING.records(io.BytesIO(start), len(start), Block()))
        return log if log.proof > 1 else None

    def read(self, file: BinaryIO, size: int, tally: Block) -> Iterator[Packet]:
        return _FRAMING.parsed(file, size, tally, self.notes, self._parse)

    def _parse(self, record: bytes) -> list[Packet]:
        _, chains, streams, stored = _SIZES.unpack_from(record)
        host_us, *below_dbm, sender, time_us, rate = _FIELDS.unpack_from(record)
        if (kind := _KINDS.get(rate >> 8 & 7)) is None:
            raise UnreadError("frames other than 802.11a, g, n, ac and ax")
        width_mhz = 20 if kind == ofdm.LEGACY else 20 << (rate >> 11 & 7)
        shape = ax2xx.shape(kind, width_mhz, stored, tuple(range(chains)), streams)
        if rate & ax2xx.BEAMFORMED:
            self.notes.add(ax2xx.BEAMFORMED_NOTE)
        chain_dbm = levels_dbm([-value for value in below_dbm[:chains]])
        header = shape.header(
            time_us=time_us,
            width_mhz=width_mhz,
            spacing_hz=ofdm.grid(kind, width_mhz).spacing_hz,
            sender=int.from_bytes(sender, "big"),
            host_time_s=host_us / 1e6 if 1e15 < host_us < 1e16 else math.nan,
            rssi_dbm=total_dbm(chain_dbm),
        )
        return [Packet(record[_HEADER_BYTES:], shape, header, chain_dbm)]

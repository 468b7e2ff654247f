"""ESP32 CSV, as StevenMHernandez/ESP32-CSI-Tool and espressif/esp-csi print it.

A row's list holds (imaginary, real) pairs: the legacy training field, then one HT field for each
stream. Their tones follow the table in ESP-IDF's guide, "Wi-Fi Channel State Information".
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import BinaryIO, Self

import numpy as np

from bandsplice.io.logs.format import Block
from bandsplice.io.logs.shared import ofdm
from bandsplice.io.logs.shared.packetwise import Packet, PacketwiseLog, Shape
from bandsplice_capture.errors import InputError

_READ_BYTES = 1 << 20
_LONGEST_LINE = 1 << 14
_MARK = re.compile(rb"(?i)CSI_DATA ?([,;\t])")
# All variants have the same 19 whole numbers after the address.
_ROW = re.compile(
    rb"(?i)CSI_DATA(?:,[^,]{0,40}){1,5}?,((?:[0-9a-f]{2}:){5}[0-9a-f]{2})((?:,-?\d{1,10}){19})"
    rb"((?:,[-+.\de]{1,24}){2,4}),$"
)
_NEWER_CHIP = re.compile(rb"(?i)CSI_DATA,\d+,[0-9a-f:]{17}(?:,-?\d+){11},\[")
_LIST_END = re.compile(rb"(?:[ ,]-?\d{1,4}){3} ?\]")
_ABOVE, _BELOW = 1, 2
_THOUSANDS = re.compile(rb'"\d{1,3}(?:,\d{3})+(?:\.\d+)?"')
# esp-csi's console keeps only the legacy field's 52 tones.
_TRIMMED = 104


class Esp32Log(PacketwiseLog):
    name = "esp32"
    title = "ESP32"
    nic = "esp32"

    @classmethod
    def recognise(cls, start: bytes) -> Self | None:
        log, text = cls(), _plain(start)
        if not _MARK.search(text):
            return None
        if any(map(log._parse, text.splitlines())):
            return log
        if _NEWER_CHIP.search(text):
            raise InputError(
                "its 15 columns are those of an ESP32-C5 or C6, "
                "which do not say which tones a row holds"
            )
        raise InputError("no row at its start has the usual columns and a whole list of raw CSI")

    def read(self, file: BinaryIO, size: int, tally: Block) -> Iterator[Packet]:
        for line, last in _lines(file, size):
            text = _plain(line)
            if packet := self._parse(text):
                yield packet
            elif last and b"]" not in text and text.strip():
                tally.truncated_bytes += len(line)
            elif _LIST_END.search(text[-80:]) or (
                _MARK.search(text) and b"rssi" not in text.lower()
            ):
                tally.damaged_bytes += len(line)
            else:
                tally.other_records += bool(text.strip())

    def _parse(self, line: bytes) -> Packet | None:
        head, _, rest = line.rpartition(b"[")
        listed, closed, tail = rest.partition(b"]")
        if not closed or len(line) > _LONGEST_LINE or not (mark := _MARK.search(head)):
            return None
        if mark[1] != b",":
            head, tail = (part.replace(b",", b".").replace(mark[1], b",") for part in (head, tail))
        if not (row := _ROW.search(head.replace(b" ", b""))):
            return None
        try:
            values = np.array(list(map(int, re.sub(rb"[,;]", b" ", listed).split())), np.int16)
            extras = list(map(float, row[3].split(b",")[1:]))
        except (ValueError, OverflowError):
            return None
        fields = list(map(int, row[2].split(b",")[1:]))
        rssi, _, mode, _, wide, _, _, _, stbc, *_, channel, side, time_us, antenna, _, _ = fields
        # ESP32-CSI-Tool ends with the length; esp-csi with that, and whether a word is junk.
        length, junk = (extras[-1], True) if len(extras) == 3 else (extras[-2], extras[-1] != 0)
        flags = (mode == 1, wide == 1, stbc > 0, side, junk, self.as_stored)
        # A lost or added comma shifts the columns, and these show it.
        sound = 1 <= channel <= 14 and 0 <= side <= _BELOW and {wide, antenna} <= {0, 1}
        found = sound and len(values) in (length, 128) and _shape(len(values), *flags)
        if not found:
            return None
        shape, width_mhz = found
        primary_mhz = 2484 if channel == 14 else 2407 + 5 * channel
        shift_mhz = 0 if width_mhz == 20 else 10 if side == _ABOVE else -10
        # The tool can be given the time, or have it appended on the host.
        times_s = [*map(float, re.findall(rb"\b\d{10}(?:\.\d+)?\b", tail)), *extras]
        header = shape.header(
            time_us=time_us % 2**32,
            width_mhz=width_mhz,
            primary_mhz=primary_mhz,
            center_hz=1e6 * (primary_mhz + shift_mhz),
            sender=int(row[1].replace(b":", b""), 16),
            host_time_s=next((time_s for time_s in times_s if 1e9 < time_s < 1e10), math.nan),
            rssi_dbm=rssi if -128 < rssi < 0 else math.nan,
        )
        return Packet(values.tobytes(), shape, header)


def _plain(text: bytes) -> bytes:
    """Without what spreadsheets and Windows add: UTF-16's zero bytes, separators and quotes."""
    text = _THOUSANDS.sub(lambda number: number[0].replace(b",", b""), text.replace(b"\0", b""))
    return text.replace(b'"', b"")


def _lines(file: BinaryIO, size: int) -> Iterator[tuple[bytes, bool]]:
    """Each line, and whether the file ends in it. One that is too long comes in pieces."""
    rest = b""
    while more := file.read(min(_READ_BYTES, size)):
        size -= len(more)
        *lines, rest = (rest + more).splitlines(keepends=True)
        if len(rest) > 4 * _LONGEST_LINE or rest.endswith((b"\n", b"\r")):
            lines, rest = [*lines, rest], b""
        yield from ((line, False) for line in lines)
    yield rest, True


@lru_cache(maxsize=256)
def _shape(
    numbers: int, ht: bool, wide: bool, stbc: bool, side: int, junk: bool, as_stored: bool
) -> tuple[Shape, int] | None:
    """The HT fields if the row has them, or else the legacy one, and the width in MHz."""
    legacy = np.arange(-32, 32) if side else np.r_[0:32, -32:0]
    if wide:
        field = np.r_[0:61, -60:0] if stbc else np.r_[0:64, -64:0]
    else:
        field = {_ABOVE: legacy[2:], _BELOW: legacy[:-1]}[side] if stbc and side else legacy
    kind, width_mhz, streams, first = ofdm.HT, 40 if wide else 20, 1 + stbc, len(legacy)
    has_ht = ht and (side or not wide) and numbers == 2 * (first + streams * len(field))
    if not has_ht and numbers not in (128, _TRIMMED):
        return None
    if as_stored or not has_ht:
        kind, width_mhz, streams, first = ofdm.LEGACY, 20, 1, 0
        field = ofdm.grid(kind, 20).tones if numbers == _TRIMMED else legacy
    grid = ofdm.grid(kind, width_mhz)
    order = np.argsort(field)
    source = order[np.searchsorted(field[order], grid.tones)]
    source = first + source + len(field) * np.arange(streams)[:, None]
    # The chip has already taken out the second stream's cyclic shift.
    correction = np.where(junk & (source < 2) & (numbers != _TRIMMED), np.nan, grid.rotation.conj())

    def decode(raws: Sequence[bytes], same_card: bool) -> np.ndarray:
        parts = np.frombuffer(b"".join(raws), np.int16).reshape(len(raws), 1, -1, 2)
        return (parts[..., 1] + 1j * parts[..., 0])[..., source]

    return Shape((0,), streams, grid.tones, decode, correction), width_mhz

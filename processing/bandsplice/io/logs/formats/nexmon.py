"""Nexmon CSI: a capture of UDP packets, one for each core and stream of a Broadcom chip.

The layout follows ``src/csi_extractor.c`` of seemoo-lab/nexmon_csi. A packet holds every FFT bin
of the channel and does not say how wide the frame was, so that is judged from the values.
"""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, islice
from typing import BinaryIO, NamedTuple, Self

import numpy as np

from bandsplice.io.logs.format import Block
from bandsplice.io.logs.shared import ofdm, pcap
from bandsplice.io.logs.shared.framing import UnreadError
from bandsplice.io.logs.shared.packetwise import Packet, PacketwiseLog, Shape
from bandsplice_capture.channels import SPACING_HZ
from bandsplice_capture.errors import InputError, RecordError

# UDP to port 5500 with the magic after it, wherever the link layer's header ends.
_UDP = re.compile(rb"(?s)\x15\x7c(..)..(?=\x11\x11)")
# By the header's length, where it has the RSSI, sender and sequence number. It ends with the core
# and stream, chanspec and chip. The longer one is that of the "plus" firmware.
_HEADERS = {18: (2, 4, 10), 44: (26, 10, 24)}
_CHIPS = {
    **{0x0001: "4339", 0x0065: "43455c0", 0xA6DC: "43455c0"},
    **{0x0003: "4358", 0xDEAD: "4358", 0x006A: "4366c0", 0xE834: "4366c0"},
}
# Bits of each signed part and of the exponent. The other chips give 16-bit integers.
_FLOATS = {"4358": (9, 5), "4366c0": (12, 6)}
_WIDTHS_MHZ = {2: 20, 3: 40, 4: 80}
# The packets of one frame come under a millisecond apart, unless the host is busy.
_SAME_FRAME_S = 0.1


class _Radio(NamedTuple):
    """``primary`` counts the channel's 20 MHz parts from the lowest."""

    chip: str
    center_mhz: int
    width_mhz: int
    primary: int


class _Frame(NamedTuple):
    """``bins`` are the bytes of each (core, stream)."""

    radio: _Radio
    sender: bytes
    sequence: bytes
    time_s: float
    rssi_dbm: float
    bins: dict[tuple[int, int], bytes]


class NexmonLog(PacketwiseLog):
    name = "nexmon"
    title = "Nexmon"
    nic = "broadcom"

    def __init__(self, start: bytes) -> None:
        super().__init__()
        self._start = start[:12]

    @classmethod
    def recognise(cls, start: bytes) -> Self | None:
        if pcap.container(start) is None:
            return None
        log = cls(start)
        if not any(log._parts(io.BytesIO(start), len(start), Block())):
            cause = min(log.notes, default="it is a pcap capture with no CSI packets at its start")
            raise InputError(f"{cause}; Nexmon sends them to UDP port 5500")
        return log

    def read(self, file: BinaryIO, size: int, tally: Block) -> Iterator[Packet]:
        frames = _joined(self._parts(file, size, tally))
        for (radio, cells), alike in groupby(frames, lambda f: (f.radio, tuple(sorted(f.bins)))):
            self.facts |= {"chip": f"bcm{radio.chip}", "channel_width_mhz": radio.width_mhz}
            while batch := list(islice(alike, 256)):
                raws = [b"".join(frame.bins[cell] for cell in cells) for frame in batch]
                filled = _filled(_decode(radio, cells, raws), radio.primary)
                for frame, raw, (kind, width_mhz) in zip(batch, raws, filled, strict=True):
                    yield self._packet(frame, raw, _shape(radio, cells, kind, width_mhz), width_mhz)

    def _packet(self, frame: _Frame, raw: bytes, shape: Shape, width_mhz: int) -> Packet:
        radio = frame.radio
        if width_mhz < radio.width_mhz and not self.as_stored:
            self.notes.add(
                "some frames fill only a part of the channel; the other bins hold noise and are "
                "left unmeasured (convert --as-stored keeps them)"
            )
        header = shape.header(
            time_us=round(frame.time_s * 1e6) % 2**32,
            width_mhz=width_mhz,
            primary_mhz=radio.center_mhz - radio.width_mhz // 2 + 10 + 20 * radio.primary,
            center_hz=radio.center_mhz * 1e6,
            sender=int.from_bytes(frame.sender, "big"),
            host_time_s=frame.time_s,
            rssi_dbm=frame.rssi_dbm,
            records=len(frame.bins),
        )
        return Packet(raw, shape, header)

    def _parts(self, file: BinaryIO, size: int, tally: Block) -> Iterator[_Frame]:
        capture = pcap.container(self._start)
        assert capture is not None

        def parse(record: bytes) -> list[_Frame]:
            if (packet := capture.packet(record)) is None:
                tally.other_records -= 1  # The file's own headers are no packets.
                return []
            time_s, data = packet
            if not (udp := _UDP.search(data, 0, 128)):
                return []
            length = int.from_bytes(udp[1], "big") - 8
            if len(payload := data[udp.end() :][:length]) < length:
                raise UnreadError("packets cut short by the capture's snapshot length")
            return [_part(payload, time_s)]

        return capture.framing.parsed(file, size, tally, self.notes, parse)


def _part(payload: bytes, time_s: float) -> _Frame:
    """The header's length shows only in where a sound chanspec fits the packet's length."""
    for header_bytes in _HEADERS:
        cell, chanspec, chip = struct.unpack_from("<3H", payload, header_bytes - 6)
        width_mhz = _WIDTHS_MHZ.get(chanspec >> 11 & 7, 0)
        end = header_bytes + width_mhz // 20 * 256
        if width_mhz and end <= len(payload) < end + 16 and not any(payload[end:]):
            break
    else:
        raise UnreadError("packets whose header is neither 18 nor 44 bytes long")
    if chip not in _CHIPS:
        raise UnreadError(f"packets of the unknown chip 0x{chip:04x}")
    channel, primary = chanspec & 0xFF, chanspec >> 8 & 7
    # The 4366c0 puts core and stream in the upper byte.
    stream, core = divmod((cell >> 8 or cell) & 63, 8)
    if not channel or primary >= width_mhz // 20 or max(core, stream) > 3:
        raise RecordError("a Nexmon packet names an impossible channel, core or stream")
    center_mhz = 2484 if channel == 14 else (2407 if channel < 14 else 5000) + 5 * channel
    radio = _Radio(_CHIPS[chip], center_mhz, width_mhz, primary)
    rssi, sender, sequence = (payload[at : at + 6] for at in _HEADERS[header_bytes])
    # Older firmware repeats the magic in place of the RSSI.
    rssi_dbm = rssi[0] - 256 if rssi[0] > 128 else math.nan
    bins = {(core, stream): payload[header_bytes:end]}
    return _Frame(radio, sender, sequence[:2], time_s, rssi_dbm, bins)


def _joined(parts: Iterable[_Frame]) -> Iterator[_Frame]:
    frame, last_s = None, 0.0
    for part in parts:
        soon = abs(part.time_s - last_s) < _SAME_FRAME_S
        if frame and soon and part[:3] == frame[:3] and frame.bins.keys().isdisjoint(part.bins):
            frame.bins.update(part.bins)
        else:
            yield from filter(None, [frame])
            frame = part
        last_s = part.time_s
    yield from filter(None, [frame])


def _decode(radio: _Radio, cells: Sequence[tuple[int, int]], raws: Sequence[bytes]) -> np.ndarray:
    """(frame, core and stream, bin) with the bins ascending."""
    if radio.chip in _FLOATS:
        bits, exponent_bits = _FLOATS[radio.chip]
        words = np.frombuffer(b"".join(raws), "<u4").astype(np.int64)
        half = 1 << exponent_bits - 1
        parts = words[:, None] >> np.array([exponent_bits + bits, exponent_bits])
        parts = (parts % (1 << bits - 1)) * (1 - 2 * (parts >> bits - 1 & 1))
        values = parts * 2.0 ** ((words[:, None] + half) % (2 * half) - half)
    else:
        values = np.frombuffer(b"".join(raws), "<i2").astype(float)
    return np.fft.fftshift(values.view(complex).reshape(len(raws), len(cells), -1), axes=2)


def _filled(bins: np.ndarray, primary: int) -> list[tuple[str, int]]:
    """The kind and width of each frame.

    A part holds the frame if its neighbouring tones agree nearly as well as those of the primary
    part, and on about the same delay. A legacy frame lacks tones that the later kinds have.
    """
    count = bins.shape[2] // 64
    tones = ofdm.grid(ofdm.LEGACY, 20).tones
    parts = bins.reshape(*bins.shape[:2], count, 64)[..., 32 + tones]
    lagged = (parts[..., 1:] * parts[..., :-1].conj())[..., np.diff(tones) == 1].sum(axis=3)
    agreement = lagged / np.maximum((np.abs(parts) ** 2).sum(axis=3), 1e-300)
    shared = (agreement * agreement[..., [primary]].conj()).real.sum(axis=1)
    holds = shared > 0.7 * shared[:, [primary]]
    other_half = holds[:, np.arange(count) // 2 != primary // 2].any(axis=1)
    sibling = holds[:, primary ^ 1] if count > 1 else False
    widths_mhz = np.where(other_half, 80, np.where(sibling, 40, 20))

    power, later = (np.abs(bins) ** 2).sum(axis=1), np.zeros(len(bins), bool)
    for width_mhz in np.unique(widths_mhz).tolist():
        at = 32 * count + _offset(count, primary, width_mhz)
        legacy = ofdm.grid(ofdm.LEGACY, width_mhz).tones
        extra = np.setdiff1d(ofdm.grid(ofdm.HT, width_mhz).tones, legacy)
        nearest = legacy[np.abs(extra[:, None] - legacy).argsort(axis=1, kind="stable")[:, :3]]
        strong = power[:, at + extra] > 0.25 * power[:, at + nearest].mean(axis=2)
        later |= (widths_mhz == width_mhz) & (strong.mean(axis=1) > 0.7)
    return list(
        zip(np.where(later, ofdm.HT, ofdm.LEGACY).tolist(), widths_mhz.tolist(), strict=True)
    )


def _offset(parts: int, primary: int, width_mhz: int) -> int:
    """The middle tone of a frame that covers the primary part."""
    taken = width_mhz // 20
    return 64 * (primary - primary % taken) + 32 * (taken - parts)


@lru_cache(maxsize=256)
def _shape(radio: _Radio, cells: tuple[tuple[int, int], ...], kind: str, width_mhz: int) -> Shape:
    cores, streams = sorted({core for core, _ in cells}), 1 + max(stream for _, stream in cells)
    tones = ofdm.grid(ofdm.HT, radio.width_mhz).tones
    grid = ofdm.grid(kind, width_mhz)
    half = radio.width_mhz // 20 * 32
    correction = np.full((streams, 2 * half), np.nan, complex)
    at = half + _offset(half // 32, radio.primary, width_mhz) + grid.tones
    if kind == ofdm.LEGACY:
        # It has one stream, which the chip repeats if asked for more.
        correction[min(stream for _, stream in cells), at] = grid.rotation.conj()
    else:
        sent = grid.rotation * ofdm.cyclic_shifts(streams, grid.tones * SPACING_HZ)
        correction[:, at] = sent.conj()
        # Pilots are sent alike on all streams, so they measure a mixture.
        correction[:, at[grid.is_pilot]] = np.nan
    # The firmware writes status words over three bins, of which this one is a tone.
    correction[:, half + (28 if radio.width_mhz == 20 else 2)] = np.nan
    rows, columns = zip(*((cores.index(core), stream) for core, stream in cells), strict=True)

    def decode(raws: Sequence[bytes], same_card: bool) -> np.ndarray:
        csi = np.full((len(raws), len(cores), streams, len(tones)), np.nan, complex)
        csi[:, rows, columns] = _decode(radio, cells, raws)[..., half + tones]
        return csi

    return Shape(tuple(cores), streams, tones, decode, correction[:, half + tones])

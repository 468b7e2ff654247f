"""Atheros records, as the Atheros CSI Tool writes them in the capturing host's byte order.

The layout follows ``ar9003_csi.h`` of xieyaxiongfly/Atheros-CSI-Tool.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import repeat

import numpy as np

from bandsplice_capture.errors import InputError
from bandsplice_capture.records.layout import (
    ANTENNAS,
    CLOCK_WRAP_US,
    Layout,
    RecordError,
    Summary,
    as_transmitted,
    chain_power,
    clock_ticks,
    collect,
    quantise,
    split_rows,
)

_LITTLE = np.dtype(
    [
        ("time_us", "<u8"),
        ("csi_bytes", "<u2"),
        ("primary_mhz", "<u2"),
        ("error", "u1"),
        ("noise", "u1"),
        ("rate", "u1"),
        ("ht40", "u1"),
        ("tones", "u1"),
        ("chains", "u1"),
        ("streams", "u1"),
        ("rssi", "i1"),
        ("chain_rssi", "i1", 3),
        ("frame_bytes", "<u2"),
    ]
)
HEADER_BYTES = _LITTLE.itemsize
# Each pair is indexed by ``big_endian``.
_HEADERS = (_LITTLE, _LITTLE.newbyteorder(">"))
_SHAPE_FIELDS = tuple(struct.Struct(order + "8xHH3x4Bx3bH").unpack_from for order in "<>")
_SUMMARY_FIELDS = tuple(struct.Struct(order + "Q11xb").unpack_from for order in "<>")
_TONES = (56, 114)
_ABSENT = -128
# RSSI counts from the noise floor, which the record leaves at 0; this is ath9k's default.
_NOISE_FLOOR_DBM = -95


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
        csi_bytes, mhz, ht40, tones, chains, streams, a != _ABSENT, b != _ABSENT, c != _ABSENT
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
    if ht40 > 1 or tones != _TONES[ht40]:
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


def peek(raw: bytes, big_endian: bool) -> Summary:
    layout = check(raw, big_endian)
    time_us, rssi = _SUMMARY_FIELDS[big_endian](raw)
    return Summary(
        time_us % CLOCK_WRAP_US,
        bool(layout.antennas),
        layout.width_mhz,
        layout.primary_mhz,
        float(rssi + _NOISE_FLOOR_DBM),
        bytes(raw[layout.csi_end :]),
    )


def unpack(
    raws: Sequence[bytes], layout: Layout, big_endian: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Clock (packet,) and scaled CSI (packet, chain, stream, tone) of records of one layout."""
    import csiread  # Slow to load, and checking records does not need it.

    chains, streams, tones = len(layout.antennas), layout.streams, _TONES[layout.width_mhz == 40]
    if (layout.csi_end - layout.csi_start) % 2:
        # csiread takes the matrix 16 bits at a time.
        raws = [raw + b"\0" for raw in raws]
    parser = csiread.Atheros(None, nrxnum=chains, ntxnum=streams, tones=tones, if_report=False)
    endian = "big" if big_endian else "little"
    parser.pmsg(raws[0], endian)
    parse = super(csiread.Atheros, parser).pmsg
    parsed = collect(map(parse, raws, repeat(endian)), parser.csi[0])
    # csiread takes the stream as the fastest index, but the card writes the chain fastest.
    parsed = parsed.reshape(-1, tones, streams, chains)
    csi = parsed.transpose(0, 3, 2, 1).astype(np.complex64, order="C")

    header = np.frombuffer(b"".join([raw[:HEADER_BYTES] for raw in raws]), _HEADERS[big_endian])
    rssi = header["chain_rssi"][:, layout.antennas]
    rssi = np.where(rssi == _ABSENT, header["rssi"][:, None], rssi)
    power = chain_power(csi)
    gain = np.sqrt(10 ** (rssi / 10 + _NOISE_FLOOR_DBM / 10) / np.where(power > 0, power, np.nan))
    csi *= gain.astype(np.float32)[:, :, None, None]
    return header["time_us"] % CLOCK_WRAP_US, csi


def encode_atheros(
    csi: np.ndarray,
    time_us: np.ndarray | int,
    primary_mhz: np.ndarray | int,
    *,
    width_mhz: int = 20,
    frames: Sequence[bytes] | None = None,
    big_endian: bool = False,
    rms: float = 180.0,
) -> list[bytes]:
    """The records that an Atheros card logs.

    HT40's upper half is turned, and each chain's gain moves into its RSSI field.

    Args:
        csi: (packet, receive antenna, stream, tone) in sqrt(mW), so -50 dBm is 0.003.
        time_us: (packet,) or one value: the card's clock, wrapped here.
        primary_mhz: (packet,) or one value: the primary channel.
        frames: each packet's 802.11 frame with its FCS; none by default.
        rms: the size of the 10-bit values, which sets the quantisation noise.
    """
    csi = as_transmitted(csi, "ath9k", width_mhz)
    packets, chains, streams, tones = csi.shape
    if frames is not None and len(frames) != packets:
        raise InputError(f"{len(frames)} frames were given for {packets} packets")
    power = np.maximum(chain_power(csi), 1e-30) / 10 ** (_NOISE_FLOOR_DBM / 10)

    header = np.zeros(packets, _HEADERS[big_endian])
    header["time_us"], header["primary_mhz"] = clock_ticks(time_us), primary_mhz
    header["csi_bytes"] = tones * chains * streams * 20 // 8
    header["rate"], header["ht40"] = 0x80 + 8 * (streams - 1), width_mhz == 40
    header["tones"], header["chains"], header["streams"] = tones, chains, streams
    header["rssi"] = np.clip(np.rint(10 * np.log10(power.sum(axis=1))), -127, 127)
    header["chain_rssi"] = _ABSENT
    header["chain_rssi"][:, :chains] = np.clip(np.rint(10 * np.log10(power)), -127, 127)
    if frames is not None:
        header["frame_bytes"] = [len(frame) for frame in frames]

    # Two neighbouring values, imaginary part first, fill five bytes.
    values = quantise(csi, (2, 3), rms, 511).transpose(0, 3, 2, 1, 4)[..., ::-1] & 0x3FF
    groups = tones * chains * streams // 2
    words = (values.reshape(packets, groups, 4) @ (1 << np.arange(0, 40, 10))).astype("<u8")
    matrix = words.view(np.uint8).reshape(packets, groups, 8)[:, :, :5].reshape(packets, 5 * groups)
    raws = split_rows(np.hstack([header.view(np.uint8).reshape(packets, HEADER_BYTES), matrix]))
    return raws if frames is None else [raw + frame for raw, frame in zip(raws, frames)]

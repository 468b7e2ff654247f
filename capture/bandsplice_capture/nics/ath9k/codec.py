"""Atheros records to CSI and back."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import arrays
from bandsplice_capture.nics.ath9k.records import ABSENT, HEADER_BYTES, TONES
from bandsplice_capture.nics.base import CLOCK_WRAP_US, Layout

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
_HEADERS = (_LITTLE, _LITTLE.newbyteorder(">"))
# RSSI counts from the noise floor, which the record leaves at 0; this is ath9k's default.
_NOISE_FLOOR_DBM = -95


def unpack(
    raws: Sequence[bytes], layout: Layout, big_endian: bool, own_sender: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Clock (packet,) and scaled CSI (packet, chain, stream, tone) of records of one layout."""
    import csiread  # Slow to load, and checking records does not need it.

    chains, streams, tones = len(layout.antennas), layout.streams, len(TONES[layout.width_mhz])
    if (layout.csi_end - layout.csi_start) % 2:
        # csiread takes the matrix 16 bits at a time.
        raws = [raw + b"\0" for raw in raws]
    parser = csiread.Atheros(None, nrxnum=chains, ntxnum=streams, tones=tones, if_report=False)
    endian = "big" if big_endian else "little"
    parser.pmsg(raws[0], endian)
    parse = super(csiread.Atheros, parser).pmsg
    parsed = arrays.collect(map(parse, raws, repeat(endian)), parser.csi[0])
    # csiread takes the stream as the fastest index, but the card writes the chain fastest.
    parsed = parsed.reshape(-1, tones, streams, chains)
    csi = parsed.transpose(0, 3, 2, 1).astype(np.complex64, order="C")

    header = np.frombuffer(b"".join([raw[:HEADER_BYTES] for raw in raws]), _HEADERS[big_endian])
    rssi = header["chain_rssi"][:, layout.antennas]
    rssi = np.where(rssi == ABSENT, header["rssi"][:, None], rssi)
    power = arrays.chain_power(csi)
    gain = np.sqrt(10 ** (rssi / 10 + _NOISE_FLOOR_DBM / 10) / np.where(power > 0, power, np.nan))
    csi *= gain.astype(np.float32)[:, :, None, None]
    return header["time_us"] % CLOCK_WRAP_US, csi


def encode(
    csi: np.ndarray,
    time_us: np.ndarray | int,
    primary_mhz: np.ndarray | int,
    width_mhz: int = 20,
    *,
    counter: int = 0,
    frames: Sequence[bytes] | None = None,
    big_endian: bool = False,
    rms: float = 180.0,
) -> list[bytes]:
    """The records that an Atheros card logs.

    HT40's upper half is turned, and each chain's gain moves into its RSSI field.

    Args:
        csi: (packet, receive antenna, stream, tone) in sqrt(mW), so -50 dBm is 0.003.
        time_us, primary_mhz: (packet,) or one value: the card's clock, and its channel.
        frames: each packet's 802.11 frame with its FCS; none by default.
        rms: the size of the 10-bit values, which sets the quantisation noise.
    """
    csi = arrays.as_transmitted(csi, len(TONES[width_mhz]), width_mhz)
    packets, chains, streams, tones = csi.shape
    if frames is not None and len(frames) != packets:
        raise InputError(f"{len(frames)} frames were given for {packets} packets")
    power = np.maximum(arrays.chain_power(csi), 1e-30) / 10 ** (_NOISE_FLOOR_DBM / 10)

    header = np.zeros(packets, _HEADERS[big_endian])
    header["time_us"], header["primary_mhz"] = arrays.clock_ticks(time_us), primary_mhz
    header["csi_bytes"] = tones * chains * streams * 20 // 8
    header["rate"], header["ht40"] = 0x80 + 8 * (streams - 1), width_mhz == 40
    header["tones"], header["chains"], header["streams"] = tones, chains, streams
    header["rssi"] = np.clip(np.rint(10 * np.log10(power.sum(axis=1))), -127, 127)
    header["chain_rssi"] = ABSENT
    header["chain_rssi"][:, :chains] = np.clip(np.rint(10 * np.log10(power)), -127, 127)
    if frames is not None:
        header["frame_bytes"] = [len(frame) for frame in frames]

    # Two neighbouring values, imaginary part first, fill five bytes.
    values = arrays.quantise(csi, (2, 3), rms, 511).transpose(0, 3, 2, 1, 4)[..., ::-1] & 0x3FF
    groups = tones * chains * streams // 2
    words = (values.reshape(packets, groups, 4) @ (1 << np.arange(0, 40, 10))).astype("<u8")
    matrix = words.view(np.uint8).reshape(packets, groups, 8)[:, :, :5].reshape(packets, 5 * groups)
    raws = arrays.split_rows(
        np.hstack([header.view(np.uint8).reshape(packets, HEADER_BYTES), matrix])
    )
    return raws if frames is None else [raw + frame for raw, frame in zip(raws, frames)]

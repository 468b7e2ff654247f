"""Intel 5300 records to CSI and back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import arrays
from bandsplice_capture.nics.base import ANTENNAS, Layout
from bandsplice_capture.nics.intel5300.records import CSI_CODE, HEADER_BYTES, HT, HT40

HEADER = np.dtype(
    [
        ("code", "u1"),
        ("time_us", "<u4"),
        ("counter", "<u2"),
        ("unused", "<u2"),
        ("chains", "u1"),
        ("streams", "u1"),
        ("rssi", "u1", 3),
        ("noise_dbm", "i1"),
        ("agc_db", "u1"),
        ("permutation", "u1"),
        ("matrix_bytes", "<u2"),
        ("rate", "<u2"),
    ]
)
# The two-way driver of Harvard-REACT/WSR-WifiDriver puts these between header and matrix.
WSR_FIELDS = np.dtype([("host_s", "<u4"), ("host_us", "<u4"), ("peer", "u1", 6), ("count", "<u4")])
_TONES = 30
_RSSI_OFFSET_DB = 44
# An RSSI of 0 marks an antenna that is not in use.
_RSSI_POWER = np.r_[0, 10 ** (np.arange(1, 256) / 10)]
# The unitary Q with which an Intel sender mixes its streams, so that a card reports H Q.
# Phases in 240ths of a turn by (streams, MHz), from the CSI Tool's matlab/sm_matrices.m.
_MIXING_PHASES = {
    (2, 20): [[0, 0], [0, 120]],
    (2, 40): [[0, 60], [60, 0]],
    (3, 20): [[-15, -99, 9], [69, 65, 13], [-39, 37, 65]],
    (3, 40): [[-15, -39, 69], [-111, -55, -107], [21, -83, -55]],
}


def unpack(
    raws: Sequence[bytes], layout: Layout, big_endian: bool, own_sender: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Clock (packet,) and scaled CSI (packet, chain, stream, tone) of records of one layout."""
    import csiread  # Slow to load, and checking records does not need it.

    if layout.csi_start != HEADER_BYTES:
        raws = [raw[:HEADER_BYTES] + raw[layout.csi_start :] for raw in raws]
    # Always three rows: csiread writes antenna C to row 2 even when there are two chains.
    parser = csiread.Intel(None, nrxnum=ANTENNAS, ntxnum=layout.streams, if_report=False)
    parser.pmsg(raws[0])
    # The compiled method itself: its Python wrapper only adds a call per record.
    parsed = arrays.collect(map(super(csiread.Intel, parser).pmsg, raws), parser.csi[0])
    csi = parsed.transpose(0, 2, 3, 1).astype(np.complex64, order="C")
    if len(layout.antennas) < ANTENNAS:
        csi = csi[:, layout.antennas]

    header = np.frombuffer(b"".join([raw[:HEADER_BYTES] for raw in raws]), HEADER)
    total = _RSSI_POWER[header["rssi"]].sum(axis=1)
    power_mw = np.maximum(total, 1) * 10 ** (-(header["agc_db"] / 10 + _RSSI_OFFSET_DB / 10))
    power = arrays.chain_power(csi).sum(axis=1)
    gain = np.sqrt(power_mw / np.where(power > 0, power, np.nan))
    csi *= gain.astype(np.float32)[:, None, None, None]
    if own_sender and layout.streams > 1:
        csi = _mixing(layout.streams, layout.width_mhz).conj().astype(np.complex64) @ csi
    return header["time_us"], csi


def _mixing(streams: int, width_mhz: int) -> np.ndarray:
    phase_rad = np.array(_MIXING_PHASES[streams, width_mhz]) * (2 * np.pi / 240)
    return np.exp(1j * phase_rad) / np.sqrt(streams)


def encode(
    csi: np.ndarray,
    time_us: np.ndarray | int,
    primary_mhz: np.ndarray | int,
    width_mhz: int = 20,
    *,
    counter: int = 0,
    frames: Sequence[bytes] | None = None,
    big_endian: bool = False,
    antennas: Sequence[int] | None = None,
    rms: float = 35.0,
) -> list[bytes]:
    """The 0xbb records that an Intel 5300 logs for packets from another.

    Streams are mixed, HT40's upper half is turned, rows are ordered strongest first, and the
    gain moves into the RSSI and AGC fields.

    Args:
        csi: (packet, receive chain, transmit chain, tone) in sqrt(mW), so -50 dBm is 0.003.
        time_us: (packet,) or one value: the card's clock, wrapped here.
        counter: the driver's report counter for the first packet.
        antennas: the antenna (0-2) behind each receive chain; by default the first ones.
        rms: the size of the 8-bit values, which sets the quantisation noise.
    """
    csi = arrays.as_transmitted(csi, _TONES, width_mhz)
    packets, chains, streams, _ = csi.shape
    antenna = np.arange(chains) if antennas is None else np.array(antennas)
    if len(antenna) != chains or len(set(antenna.tolist()) & {0, 1, 2}) != chains:
        raise InputError(
            f"{antennas} does not name one of antennas 0-2 for each of {chains} chains"
        )
    if streams > 1:
        csi = _mixing(streams, width_mhz).T @ csi
    level_db = 10 * np.log10(np.maximum(arrays.chain_power(csi), 1e-30)) + _RSSI_OFFSET_DB
    order = np.argsort(-level_db, axis=1, kind="stable")
    agc_db = np.clip(np.rint(40 - level_db.max(axis=1)), 0, 127)

    header = np.zeros(packets, HEADER)
    header["code"], header["chains"], header["streams"] = CSI_CODE, chains, streams
    header["time_us"] = arrays.clock_ticks(time_us)
    header["counter"] = (counter + np.arange(packets)) & 0xFFFF
    header["rssi"][:, antenna] = np.clip(np.rint(level_db + agc_db[:, None]), 1, 255)
    header["noise_dbm"], header["agc_db"] = -127, agc_db
    header["permutation"] = (antenna[order] << 2 * np.arange(chains)).sum(axis=1)
    header["matrix_bytes"] = 60 * chains * streams + 12
    header["rate"] = HT | (streams - 1) << 3 | (HT40 if width_mhz == 40 else 0)

    values = arrays.quantise(csi[np.arange(packets)[:, None], order], (1, 2, 3), rms, 127)
    octets = values.astype(np.uint8).transpose(0, 3, 1, 2, 4)
    bits = np.zeros((packets, _TONES, 3 + 16 * chains * streams), np.uint8)
    octets = octets.reshape(packets, _TONES, 2 * chains * streams)
    bits[:, :, 3:] = np.unpackbits(octets, axis=2, bitorder="little")
    matrix = np.packbits(bits.reshape(packets, _TONES * bits.shape[2]), axis=1, bitorder="little")
    return arrays.split_rows(
        np.hstack([header.view(np.uint8).reshape(packets, HEADER_BYTES), matrix])
    )

"""What the two cards' records have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bandsplice_capture.errors import InputError

NICS = ("intel5300", "ath9k")
ANTENNAS = 3
CLOCK_WRAP_US = 1 << 32

_TONES = {
    ("intel5300", 20): (*range(-28, -1, 2), -1, *range(1, 28, 2), 28),
    ("intel5300", 40): tuple(range(-58, 59, 4)),
    ("ath9k", 20): (*range(-28, 0), *range(1, 29)),
    ("ath9k", 40): (*range(-58, -1), *range(2, 59)),
}


class RecordError(InputError):
    """Bytes that are not a sound record of the card named."""


class Layout(NamedTuple):
    """The shape of a record that passed every check. Without CSI, ``antennas`` is empty.

    ``primary_mhz`` is the channel that the card says it was on; Intel cards do not say (0).
    ``csi_start`` and ``csi_end`` are byte offsets in the record.
    """

    antennas: tuple[int, ...]
    streams: int
    width_mhz: int
    primary_mhz: int
    csi_start: int
    csi_end: int


class Summary(NamedTuple):
    """What a record says without its CSI being unpacked.

    ``time_us`` is the card's 32-bit clock. ``frame`` is the 802.11 frame with its FCS, as logged.
    It is empty for Intel cards, which log the frame as a 0xc1 record just before.
    """

    time_us: int
    has_csi: bool
    width_mhz: int
    primary_mhz: int
    rssi_dbm: float
    frame: bytes


def subcarriers(nic: str, width_mhz: int) -> np.ndarray:
    """The ascending tone indices that a card reports at 20 or 40 MHz."""
    if (nic, width_mhz) not in _TONES:
        raise InputError(f"no card {nic!r} reports CSI at a width of {width_mhz} MHz")
    return np.array(_TONES[nic, width_mhz])


def as_transmitted(csi: np.ndarray, nic: str, width_mhz: int) -> np.ndarray:
    """A checked copy of (packet, antenna, stream, tone) with HT40's upper half turned by +j."""
    csi = np.array(csi, dtype=complex)
    tones = len(subcarriers(nic, width_mhz))
    if csi.ndim != 4 or csi.shape[3] != tones or not all(1 <= n <= 3 for n in csi.shape[1:3]):
        raise InputError(
            f"{nic} CSI at {width_mhz} MHz needs the shape "
            f"(packets, 1-3 antennas, 1-3 streams, {tones}), not {csi.shape}"
        )
    if not np.isfinite(csi).all():
        raise InputError("CSI to encode must be finite")
    if width_mhz == 40:
        csi[..., tones // 2 :] *= 1j
    return csi


def collect(calls: Iterator[object], result: np.ndarray) -> np.ndarray:
    """What each of csiread's ``calls`` leaves in ``result``, stacked on a new first axis."""
    snapshot = result.data.tobytes
    data = b"".join([snapshot() for _ in calls])
    return np.frombuffer(data, result.dtype).reshape(-1, *result.shape)


def chain_power(csi: np.ndarray) -> np.ndarray:
    """Power summed over streams and averaged over tones, axes (packet, antenna)."""
    parts = np.ascontiguousarray(csi).view(csi.real.dtype)
    return np.einsum("past,past->pa", parts, parts) / csi.shape[3]


def quantise(csi: np.ndarray, axes: tuple[int, ...], rms: float, largest: int) -> np.ndarray:
    """Integers with a last axis (real, imaginary), at ``rms`` over ``axes`` unless that clips."""
    parts = np.stack([csi.real, csi.imag], axis=-1)
    level = np.sqrt(2 * np.mean(parts**2, axis=(*axes, 4), keepdims=True))
    peak = np.abs(parts).max(axis=(*axes, 4), keepdims=True)
    step = np.maximum(np.maximum(level / rms, peak / largest), 1e-300)
    return np.rint(parts / step).astype(np.int64)


def clock_ticks(time_us: np.ndarray | int) -> np.ndarray:
    """Whole microseconds on a card's wrapping 32-bit clock."""
    return np.floor(time_us).astype(np.int64) % CLOCK_WRAP_US


def unwrap_clock_s(time_us: np.ndarray, previous_s: float | None = None) -> np.ndarray:
    """Seconds from successive readings of a 32-bit clock, carrying on from ``previous_s``.

    Each step is taken as the shorter way round, so the cards' jumps backward stay as they are.
    """
    start_us = int(time_us[0]) if previous_s is None else round(previous_s * 1e6)
    half = CLOCK_WRAP_US // 2
    step_us = (np.diff(time_us, prepend=start_us) + half) % CLOCK_WRAP_US - half
    return (start_us + np.cumsum(step_us)) / 1e6


def split_rows(rows: np.ndarray) -> list[bytes]:
    data, size = rows.tobytes(), rows.shape[1]
    return [data[start : start + size] for start in range(0, len(data), size)]

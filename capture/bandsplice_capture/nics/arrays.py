"""The array work that the cards' codecs share."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bandsplice_capture.errors import InputError
from bandsplice_capture.nics.base import CLOCK_WRAP_US


def as_transmitted(csi: np.ndarray, tones: int, width_mhz: int) -> np.ndarray:
    """A checked copy of (packet, antenna, stream, tone) with HT40's upper half turned by +j."""
    csi = np.array(csi, dtype=complex)
    if csi.ndim != 4 or csi.shape[3] != tones or not all(1 <= n <= 3 for n in csi.shape[1:3]):
        raise InputError(
            f"CSI at {width_mhz} MHz needs the shape "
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


def split_rows(rows: np.ndarray) -> list[bytes]:
    data, size = rows.tobytes(), rows.shape[1]
    return [data[start : start + size] for start in range(0, len(data), size)]

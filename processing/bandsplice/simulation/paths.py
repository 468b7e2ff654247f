"""The air between two radios."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bandsplice.model.constants import LIGHT_M_S, PARTS, part_of

ANTENNA_SPACING_M = 0.05
Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Paths:
    """H(f, t) = sum of gain * exp(-j 2 pi f (delay_s + rate * t)), with the direct path first.

    Attributes:
        delay_s, rate: (first radio's antenna, second radio's antenna, path); rate is in s/s.
        gain: (part of the spectrum, path). Echoes differ between 2.4 and 5 GHz.
        reference_power: what an SNR refers to; None = the summed power of the paths.
    """

    delay_s: np.ndarray
    rate: np.ndarray
    gain: np.ndarray
    reference_power: float | None = None

    @property
    def range_m(self) -> float:
        """The distance between the two radios' first antennas."""
        return float(self.delay_s[0, 0, 0] * LIGHT_M_S)

    @property
    def speed_m_s(self) -> float:
        return float(self.rate[0, 0, 0] * LIGHT_M_S)

    def gain_at(self, center_hz: float) -> np.ndarray:
        return self.gain[PARTS.index(part_of(center_hz))]

    def swapped(self) -> Paths:
        """The same paths as seen from the other end."""
        return replace(self, delay_s=self.delay_s.swapaxes(0, 1), rate=self.rate.swapaxes(0, 1))

    def response(self, freq_hz: np.ndarray, pair: tuple[int, int] = (0, 0)) -> np.ndarray:
        """The true response of one antenna pair, axes (tone,)."""
        gain = np.array([self.gain_at(f) for f in freq_hz])
        return (gain * np.exp(-2j * np.pi * np.outer(freq_hz, self.delay_s[pair]))).sum(axis=1)

    def band(self, center_hz: float, offset_hz: np.ndarray, after_s: np.ndarray) -> np.ndarray:
        """The response some milliseconds later, axes (time, antenna, antenna, tone)."""
        tones = np.exp(-2j * np.pi * self.delay_s[..., None] * (center_hz + offset_hz))
        doppler = np.exp(-2j * np.pi * center_hz * self.rate[:, :, None, :] * after_s[:, None])
        return np.moveaxis((doppler * self.gain_at(center_hz)) @ tones, 2, 0)


class Scene(Protocol):
    """Radios by name and the paths between them. Time counts from the start of the recording."""

    @property
    def initiator(self) -> str: ...

    @property
    def responders(self) -> tuple[str, ...]: ...

    def paths(
        self, first: str, second: str, time_s: float = 0.0, *, antennas: int = 1, sweep: int = 0
    ) -> Paths:
        """Reciprocal: swapping the names swaps the antenna axes and nothing else."""

    def position_m(self, name: str, time_s: float = 0.0) -> Point | None:
        """Where a radio's first antenna is; None without a floor plan."""

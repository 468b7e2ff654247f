"""The delays that could explain the two-way phases of a set of channels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bandsplice.dsp.steering import correlator, steering

_LONGEST_DELAY_S = 250e-9
# Delays whose phases differ by less than this on the channels recorded correct them alike.
_EQUIVALENT_RAD = 0.1
# A rival's error shows as a slope within each sub-band, which spreads about this far.
_SUBBAND_SPAN_HZ = 25e6
_CHANNELS_PER_ECHO = 3
_LEAST_RESIDUAL_RAD = 0.04


@dataclass(frozen=True, eq=False, kw_only=True)
class Peaks:
    """The arrays have axes (peak,), and include the best.

    Attributes:
        distance_rad: the RMS phase by which a peak's correction differs from the best's.
        excess: the mean square misfit that it leaves beyond the best's, in radians squared.
    """

    best_s: float
    delay_s: np.ndarray
    distance_rad: np.ndarray
    excess: np.ndarray

    def closest_rival(self) -> tuple[float, float]:
        """Its delay and its margin: 1 if it fits as much worse as on perfect data, 0 for a tie."""
        distinct = self.distance_rad > _EQUIVALENT_RAD
        if not distinct.any():
            return self.best_s, 1.0
        margin = self.excess[distinct] / self.distance_rad[distinct] ** 2
        close_s = self.delay_s[distinct][margin < margin.min() + 0.1]
        return float(close_s[np.argmin(np.abs(close_s - self.best_s))]), float(margin.min())

    def doubt_s(self, residual_rad: float, channels: int) -> float:
        """The delay error to expect from having taken the wrong one of several like peaks."""
        var = max(residual_rad, _LEAST_RESIDUAL_RAD) ** 2 * _CHANNELS_PER_ECHO / channels
        odds = np.exp(-(self.excess - self.excess.min()) / (2 * var))
        error_s = self.distance_rad / (4 * np.pi * _SUBBAND_SPAN_HZ)
        return math.sqrt(odds @ error_s**2 / odds.sum())


def find_peaks(
    table: np.ndarray, center_hz: np.ndarray, turns: int, near_s: float, tolerance: float
) -> Peaks:
    """``table`` (group, channel) holds weighted phasors, raised to the power ``turns``.

    The best is the peak nearest ``near_s`` among those within ``tolerance`` of the highest.
    """
    cycles_hz = turns * center_hz
    step_s = max(1 / (128 * np.ptp(cycles_hz)), 2e-12)
    grid_s = np.arange(-_LONGEST_DELAY_S, _LONGEST_DELAY_S, step_s)
    # The groups' powers add, so any table with their covariance serves, and this one is small.
    correlate = correlator(2 * cycles_hz, grid_s)
    power = np.sum([np.abs(correlate(row)) ** 2 for row in np.linalg.qr(table, mode="r")], axis=0)
    peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    peak[[0, -1]] = False
    peak[np.argmax(power)] = True
    peak &= power >= 0.5 * power.max()
    delay_s, power = grid_s[peak], power[peak]
    high = np.flatnonzero(power >= (1 - tolerance) * power.max())
    best = high[np.argmin(np.abs(delay_s[high] - near_s))]

    due = np.abs(np.abs(table) @ steering(2 * cycles_hz, delay_s[best] - delay_s)) ** 2
    due = due.sum(axis=0) / due[:, best].sum()
    return Peaks(
        best_s=float(delay_s[best]),
        delay_s=delay_s,
        distance_rad=np.sqrt(np.maximum(1 - due, 0)) / turns,
        excess=(1 - power / power[best]) / turns**2,
    )

"""What the two-way phases of a set of bands can tell apart.

The two-way product at a centre f turns by 4 pi f tau with the delay tau, and a card with n-fold
phase jumps shows only n times that. With a free phase for each group of bands, a delay explains
the bands' phasors q to the degree

    A(tau) = sum over groups of |sum over the group's bands of q exp(j 4 pi n f tau)|.

With q = 1 this is the ambiguity function of the hop plan.
"""

from __future__ import annotations

import math

import numpy as np

from bandsplice.dsp.steering import correlator, steering


class Ambiguity:
    """``center_hz``, ``turns`` and the labels ``group`` have axes (band,)."""

    def __init__(self, center_hz: np.ndarray, turns: np.ndarray, group: np.ndarray) -> None:
        self.freq_hz = 2 * turns * center_hz
        self.member = group == np.unique(group)[:, None]

    def at(self, phasor: np.ndarray, delay_s: np.ndarray) -> np.ndarray:
        """A at any delays, axes (delay,)."""
        return np.abs((self.member * phasor) @ steering(self.freq_hz, -delay_s)).sum(axis=0)

    def on_grid(self, phasor: np.ndarray, grid_s: np.ndarray) -> np.ndarray:
        """A on an even grid, which may be long."""
        sums = [correlator(self.freq_hz[mine], grid_s)(phasor[mine]) for mine in self.member]
        return np.abs(sums).sum(axis=0)

    def centred(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """``values`` (band,) less their group's weighted mean, which its free phase takes up."""
        weights = self.member * weight
        return values - (weights @ values / weights.sum(axis=1)) @ self.member

    def motion_bias(self, time_s: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """How steady motion mimics a range: metres per m/s, and how alike the two effects are.

        A band's phase follows f (d + v t), so this regresses f t on f within each group.
        """
        effects = np.array([self.centred(self.freq_hz * by, weight) for by in (1, time_s)])
        (by_range, both), (_, by_speed) = (effects * weight) @ effects.T
        if not by_range or not by_speed:
            return 0.0, 0.0
        return float(both / by_range), float(both / math.sqrt(by_range * by_speed))


def motion_bias_s(center_hz: np.ndarray, time_s: np.ndarray, group: np.ndarray) -> float:
    """The metres of range that each m/s adds, if all bands weigh alike."""
    ones = np.ones(len(center_hz))
    return Ambiguity(center_hz, ones, group).motion_bias(time_s, ones)[0]

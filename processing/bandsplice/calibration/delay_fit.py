"""The hardware delay, from the two-way phase that is left once the known distance is removed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bandsplice.calibration.peaks import find_peaks
from bandsplice.cleaning.robust import mean_by, wrap

# Keeps a clear band from outweighing the rest, since echoes err as much on every band.
_LEAST_STD_RAD = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayFit:
    """One recording's phase = constant of the group - 4 pi delay_s (f - reference).

    Attributes:
        sweep_delay_s: (sweep,) each sweep's own delay.
        repeatability_s: their standard deviation; ``expected_s`` is what noise alone explains.
        residual_rad, trusted: (band,) each band's misfit, and whether its sweep was used.
        phase_rad: (band,) the constant of the band's group, at the reference.
        channel_rms_rad: the misfit that stays after averaging the sweeps.
        coherence: 1 if the phases lie on the line, 0 if they are random.
        span_hz: the standard deviation of the centres.
        rival_s, margin: the delay that comes nearest to explaining the phases as well. The margin
            is 1 if it fits as much worse as it would on perfect data, and 0 for a tie.
    """

    delay_s: float
    std_s: float
    sweep_delay_s: np.ndarray
    repeatability_s: float
    expected_s: float
    residual_rad: np.ndarray
    trusted: np.ndarray
    phase_rad: np.ndarray
    channel_rms_rad: float
    coherence: float
    span_hz: float
    rival_s: float
    margin: float


def fit_delay(
    *,
    phase_rad: np.ndarray,
    std_rad: np.ndarray,
    offset_hz: np.ndarray,
    sweep: np.ndarray,
    group: np.ndarray,
    turns: int,
    near_s: float,
    tolerance: float,
    echo_std_s: float,
) -> DelayFit | None:
    """All arrays have axes (band,). None if too few sweeps span two channels.

    Delays that differ by the plan's alias explain the phases equally, and correct them equally.
    Of the peaks within ``tolerance`` of the highest, the one nearest ``near_s`` is taken.
    ``echo_std_s`` is the delay error that echoes leave; 0 for a cable.
    """
    sweep, group = (np.unique(label, return_inverse=True)[1] for label in (sweep, group))
    centers_hz, channel = np.unique(offset_hz, return_inverse=True)
    groups = group.max() + 1
    weight = 1 / (std_rad**2 + _LEAST_STD_RAD**2)
    lever = -4 * np.pi * (offset_hz - mean_by(offset_hz, weight, group, groups)[group])
    information = np.bincount(sweep, weight * lever**2)
    wide = information > max(np.median(information) / 4, 1e6)
    if wide.sum() < 2:
        return None

    table = np.zeros((groups, len(centers_hz)), complex)
    np.add.at(table, (group, channel), weight * np.exp(1j * turns * phase_rad))
    peaks = find_peaks(table, centers_hz, turns, near_s, tolerance)
    delay_s, good = peaks.best_s, wide
    for _ in range(3):
        flat_rad = phase_rad + 4 * np.pi * offset_hz * delay_s
        phasor = weight * np.exp(1j * turns * flat_rad)
        constant = np.angle(np.bincount(group, phasor.real) + 1j * np.bincount(group, phasor.imag))
        residual = wrap(flat_rad - constant[group] / turns, turns)
        own_s = delay_s + np.bincount(sweep, weight * lever * residual) / np.maximum(information, 1)
        away_s = np.abs(own_s - np.median(own_s[wide]))
        good = wide & (away_s <= 6 * np.median(away_s[wide]) + 1e-11)
        good = good if good.sum() >= 2 else wide
        fitted_s, delay_s = delay_s, float(np.average(own_s[good], weights=information[good]))

    trusted, count = good[sweep], len(centers_hz)
    by_channel = mean_by(residual, weight * trusted, channel, count)
    span_hz = math.sqrt(np.average(lever**2, weights=weight)) / (4 * np.pi)
    noise_var = (
        np.bincount(sweep, (weight * lever * std_rad) ** 2) / np.maximum(information, 1) ** 2
    )
    repeatability_s = float(np.std(own_s[good], ddof=1))
    echo_s = max(_misfit_std_s(by_channel, centers_hz), echo_std_s)
    channel_rms_rad = math.sqrt(by_channel @ by_channel / max(count - 2, 1))
    if echo_std_s:
        echo_s = math.hypot(echo_s, peaks.doubt_s(channel_rms_rad, count))
    rival_s, margin = peaks.closest_rival()
    return DelayFit(
        delay_s=fitted_s,
        std_s=math.hypot(repeatability_s / math.sqrt(good.sum()), echo_s),
        sweep_delay_s=own_s[wide],
        repeatability_s=repeatability_s,
        expected_s=math.sqrt(np.median(noise_var[wide])),
        residual_rad=residual,
        trusted=trusted,
        phase_rad=constant[group] / turns,
        channel_rms_rad=channel_rms_rad,
        coherence=float(np.average(np.cos(turns * residual), weights=weight)),
        span_hz=span_hz,
        rival_s=rival_s,
        margin=margin,
    )


def _misfit_std_s(residual_rad: np.ndarray, center_hz: np.ndarray) -> float:
    """The delay error from a misfit that is alike in every sweep and on neighbouring channels."""
    count, power = len(residual_rad), float(residual_rad @ residual_rad)
    alike = np.clip(residual_rad[1:] @ residual_rad[:-1] / max(power, 1e-30) + 2 / count, 0, 0.85)
    var = power / max(count - 2, 1) * (1 + alike) / (1 - alike)
    return math.sqrt(var / np.sum((center_hz - center_hz.mean()) ** 2)) / (4 * np.pi)

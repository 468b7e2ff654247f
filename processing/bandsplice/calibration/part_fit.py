"""Fit one antenna pair in one part of the spectrum, and judge whether the fit can be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandsplice.calibration.delay_fit import DelayFit, fit_delay
from bandsplice.calibration.echoes import Ripple, echo_phase
from bandsplice.calibration.recordings import Bands
from bandsplice.calibration.shape_fit import ShapeFit, fit_shape
from bandsplice.cleaning.robust import mean_by
from bandsplice.model.calibration import Chain, Standard
from bandsplice.model.constants import LIGHT_M_S
from bandsplice_capture.errors import InputError

PART_NAMES = {"low": "2.4 GHz", "high": "5 GHz"}

_FEWEST_CHANNELS = 3
_MOST_RIPPLE_DB = -11.0
# A cable's residual is the hardware's, and is stored; in the air it cannot be told from echoes.
_MOST_CABLE_RESIDUAL_RAD, _MOST_AIR_RESIDUAL_RAD = 0.6, 0.25
# Stronger echoes are predicted less well, so a rival must then lose by more: ripple dB, margin.
_LEAST_MARGIN = ((-17.0, -12.0), (0.3, 0.8))
_LEAST_COHERENCE = 0.4
# The scatter of the sweeps' delays, as the two-way phase that it makes across the channels.
_MOST_SCATTER_RAD = 0.25
_TAPE_M = 0.05


class Unusable(InputError):
    """The recordings cannot support a calibration of this part. The message says what to change."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PartFit:
    """``shapes`` is keyed by width, forward first. ``delays`` holds one fit per standard.
    ``rival_s`` and ``margin`` are those of all standards together."""

    antennas: tuple[int, int]
    part: str
    bands: Bands
    reference_hz: float
    shapes: dict[int, tuple[ShapeFit, ShapeFit]]
    delays: list[DelayFit]
    rival_s: float
    margin: float
    cable: bool

    @property
    def name(self) -> str:
        return part_name(self.antennas, self.part)

    @property
    def delay_s(self) -> float:
        return float(np.average([fit.delay_s for fit in self.delays], weights=self._weights))

    @property
    def delay_std_s(self) -> float:
        count = len(self.delays)
        apart_s = np.array([fit.delay_s for fit in self.delays]) - self.delay_s
        # Recordings that disagree by more than their errors widen the result.
        excess = float(self._weights @ apart_s**2) / max(count - 1, 1)
        return math.sqrt(max(excess, 1) / self._weights.sum())

    @property
    def _weights(self) -> np.ndarray:
        return np.array([max(fit.std_s, 1e-15) ** -2 for fit in self.delays])

    @property
    def repeatability_s(self) -> float:
        return max(fit.repeatability_s for fit in self.delays)

    def chains(self) -> list[Chain]:
        bands, found = self.bands, []
        # The bands come standard after standard, as the fits do.
        residual, trusted, constant = (
            np.concatenate([getattr(fit, name) for fit in self.delays])
            for name in ("residual_rad", "trusted", "phase_rad")
        )
        phases_rad = _width_phases_rad(bands, constant, trusted)
        for width_mhz, (forward, reverse) in self.shapes.items():
            mine = (bands.width_mhz == width_mhz) & trusted
            if not mine.any():
                continue
            center_hz, channel = np.unique(bands.center_hz[mine], return_inverse=True)
            repeat = (bands.sweep if self.cable else bands.standard)[mine]
            found.append(
                Chain(
                    antennas=self.antennas,
                    part="low" if self.part == "low" else "high",
                    width_mhz=40 if width_mhz == 40 else 20,
                    delay_s=self.delay_s,
                    delay_std_s=self.delay_std_s,
                    repeatability_s=self.repeatability_s,
                    residual_rad=max(fit.channel_rms_rad for fit in self.delays),
                    shape_error_db=decibels(max(forward.error, reverse.error)),
                    reference_hz=self.reference_hz,
                    phase_rad=phases_rad[width_mhz],
                    center_hz=tuple(center_hz.tolist()),
                    channel_phase_rad=tuple(
                        np.round(_repeated(residual[mine], channel, repeat), 4).tolist()
                    ),
                    forward=forward.stored(),
                    reverse=reverse.stored(),
                )
            )
        return found


def part_name(antennas: tuple[int, int], part: str) -> str:
    return f"{PART_NAMES[part]}, antennas {antennas[0]}-{antennas[1]}"


def decibels(power: float) -> float:
    return round(10 * math.log10(max(power, 1e-12)), 1)


def fit_part(
    antennas: tuple[int, int],
    part: str,
    bands: Bands,
    standards: Sequence[Standard],
    spacing_hz: float,
    near_s: float,
) -> PartFit:
    """Raises `Unusable`. Of equivalent delays, the one nearest ``near_s`` is taken."""
    shapes, phase_rad = {}, np.zeros(len(bands.csi))
    for width_mhz in np.unique(bands.width_mhz).tolist():
        mine = bands.width_mhz == width_mhz
        label = bands.standard[mine] + 1j * bands.center_hz[mine]
        tones = bands.subcarrier[np.isfinite(bands.csi[mine]).any(axis=(0, 1))]
        independent = _independent_bands(np.unique(label), max(np.ptp(tones), 1) * spacing_hz)
        forward, reverse = (
            fit_shape(bands.csi[mine, way], bands.subcarrier, label, independent) for way in (0, 1)
        )
        shapes[width_mhz] = forward, reverse
        phase_rad[mine] = forward.phase_rad + reverse.phase_rad

    reference_hz = float(np.unique(bands.center_hz).mean())
    echo_std_s = np.zeros(len(standards))
    for index, standard in enumerate(standards):
        mine = bands.standard == index
        channels = len(np.unique(bands.center_hz[mine]))
        if channels < _FEWEST_CHANNELS:
            raise Unusable(
                f"only {channels} channel{'s' * (channels != 1)} worked both ways"
                f"{_where(standard, standards)}, and a delay takes {_FEWEST_CHANNELS}; "
                "hop over more channels"
            )
        phase_rad[mine] += 4 * np.pi * bands.center_hz[mine] * standard.delay_s
        if standard.velocity_factor is None:
            echo_rad, echo_std_s[index] = _echoes(bands, shapes, index, spacing_hz)
            phase_rad[mine] -= echo_rad

    def fitted(rows: np.ndarray, near_s: float, tolerance: float, echo_s: float) -> DelayFit:
        fit = fit_delay(
            phase_rad=phase_rad[rows],
            std_rad=bands.phase_std_rad[rows],
            offset_hz=bands.center_hz[rows] - reference_hz,
            sweep=bands.sweep[rows],
            group=bands.group[rows],
            turns=bands.turns,
            near_s=near_s,
            tolerance=tolerance,
            echo_std_s=echo_s,
        )
        if fit is None:
            raise Unusable("too few channels worked both ways in each sweep; get a stronger signal")
        return fit

    # All recordings choose the peak together, since echoes may mislead any one of them.
    together = fitted(bands.standard >= 0, near_s, 0.005, echo_std_s[0])
    delays = [together]
    if len(standards) > 1:
        delays = [
            fitted(bands.standard == index, together.delay_s, 0.25, echo_s)
            for index, echo_s in enumerate(echo_std_s)
        ]
    result = PartFit(
        antennas=antennas,
        part=part,
        bands=bands,
        reference_hz=reference_hz,
        shapes=shapes,
        delays=delays,
        rival_s=together.rival_s,
        margin=together.margin,
        cable=standards[0].velocity_factor is not None,
    )
    _judge(result, standards)
    return result


def _echoes(
    bands: Bands, shapes: dict[int, tuple[ShapeFit, ShapeFit]], standard: int, spacing_hz: float
) -> tuple[np.ndarray, float]:
    """The echoes' two-way phase on each band of a standard, and the delay error left by doubt."""
    ripples, channel, count = [], np.zeros(len(bands.csi), int), 0
    for width_mhz, pair in shapes.items():
        same_width = bands.width_mhz == width_mhz
        mine = same_width & (bands.standard == standard)
        if not mine.any():
            continue
        labels = np.unique(bands.standard[same_width] + 1j * bands.center_hz[same_width])
        rows = labels.real == standard
        channel[mine] = count + np.searchsorted(labels[rows].imag, bands.center_hz[mine])
        count += rows.sum()
        # A reply may hold fewer tones than its probe.
        tones = np.isfinite(pair[0].shape)
        ways = [way for way in pair if np.isfinite(way.shape[tones]).all()]
        response = np.mean([way.by_channel[rows][:, tones] for way in ways], axis=0)
        log_response = np.log(np.abs(response) + 1e-6) + 1j * np.unwrap(np.angle(response))
        ripples.append(
            Ripple(labels[rows].imag, bands.subcarrier[tones] * spacing_hz, log_response)
        )
    phase_rad, covariance = echo_phase(ripples)
    lever = 4 * np.pi * np.concatenate([r.center_hz - r.center_hz.mean() for r in ripples])
    std_s = math.sqrt(max(lever @ covariance @ lever, 0)) / max(float(lever @ lever), 1)
    return phase_rad[channel[bands.standard == standard]], std_s


def _judge(fit: PartFit, standards: Sequence[Standard]) -> None:
    cure = (
        "tighten the connectors, add attenuators at both ends and take the antennas off"
        if fit.cable
        else "set the antennas about 0.5 m apart, in sight of each other and away from walls, "
        "floor and metal, or use a cable"
    )
    ripple_db = decibels(max(shape.ripple for pair in fit.shapes.values() for shape in pair))
    if ripple_db > _MOST_RIPPLE_DB:
        raise Unusable(
            f"echoes or noise are too strong: the channels differ in shape by {ripple_db:.0f} dB, "
            f"and the limit is {_MOST_RIPPLE_DB:.0f} dB; {cure}"
        )
    most_rad = _MOST_CABLE_RESIDUAL_RAD if fit.cable else _MOST_AIR_RESIDUAL_RAD
    for delay, standard in zip(fit.delays, standards, strict=True):
        where = _where(standard, standards)
        if delay.repeatability_s * 4 * np.pi * delay.span_hz > _MOST_SCATTER_RAD and (
            delay.repeatability_s > 3 * delay.expected_s
        ):
            raise Unusable(
                f"the sweeps{where} disagree by {100 * LIGHT_M_S * delay.repeatability_s:.0f} cm; "
                "keep the radios and everyone near them still"
            )
        if delay.channel_rms_rad > most_rad or delay.coherence < _LEAST_COHERENCE:
            raise Unusable(
                f"the two-way phase{where} does not follow a single path (residual "
                f"{np.sqrt(np.mean(delay.residual_rad**2)):.2f} rad); keep still, and {cure}"
            )
    apart_m = LIGHT_M_S * np.ptp([delay.delay_s for delay in fit.delays])
    if apart_m > _TAPE_M + 6 * LIGHT_M_S * max(delay.std_s for delay in fit.delays):
        readings = ", ".join(
            f"{standard.length_m:g} m reads {LIGHT_M_S * (delay.delay_s - fit.delay_s):+.2f} m"
            for delay, standard in zip(fit.delays, standards, strict=True)
        )
        raise Unusable(
            f"the recordings contradict their lengths ({readings}); measure again, and give the "
            "lengths in the order of the files"
        )
    if fit.margin < np.interp(ripple_db, *_LEAST_MARGIN) and not fit.cable:
        raise Unusable(
            f"echoes leave two delays {LIGHT_M_S * abs(fit.rival_s - fit.delay_s):.1f} m apart "
            "about as likely; add a recording at another distance, away from walls, or use a cable"
        )


def _where(standard: Standard, standards: Sequence[Standard]) -> str:
    return f" at {standard.length_m:g} m" if len(standards) > 1 else ""


def _independent_bands(label: np.ndarray, width_hz: float) -> float:
    """Distinct standard + j centre, sorted, counting overlapping bands by what they add."""
    step = np.diff(label)
    return 1 + float(np.where(step.real == 0, np.minimum(step.imag / width_hz, 1), 1).sum())


def _width_phases_rad(
    bands: Bands, constant_rad: np.ndarray, trusted: np.ndarray
) -> dict[int, float]:
    """Each width's constant phase. Reply timing moves a whole sweep's, but not their difference."""
    widths_mhz, width = np.unique(bands.width_mhz, return_inverse=True)
    phasor = np.zeros((len(widths_mhz), bands.sweep.max() + 1), complex)
    np.add.at(phasor, (width, bands.sweep), trusted * np.exp(1j * bands.turns * constant_rad))
    # A tape cannot place two recordings to a fraction of a wavelength, so the first sets the phase.
    first = phasor[0, np.unique(bands.sweep[bands.standard == 0])].sum()
    phase_rad = np.angle(phasor @ phasor[0].conj() * first) / bands.turns
    return dict(zip(widths_mhz.tolist(), phase_rad.tolist(), strict=True))


def _repeated(residual_rad: np.ndarray, channel: np.ndarray, repeat: np.ndarray) -> np.ndarray:
    """Each channel's residual, shrunk to the share that is the same in every ``repeat``.

    Echoes change with the distance and noise with the sweep. What stays is the hardware's.
    """
    count = channel.max() + 1
    cells, cell = np.unique(repeat * count + channel, return_inverse=True)
    by_cell = mean_by(residual_rad, np.ones(len(cell)), cell, len(cells))
    repeats = np.bincount(cells % count)
    mean = np.bincount(cells % count, by_cell) / repeats
    if len(cells) - count < 3:
        return np.zeros(count)
    noise_var = np.sum((by_cell - mean[cells % count]) ** 2) / (len(cells) - count) / repeats
    signal_var = max(float(np.mean(mean**2 - noise_var)), 0.0)
    return mean * signal_var / np.maximum(signal_var + noise_var, 1e-30)

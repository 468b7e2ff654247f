"""Assemble the `Sweep` that estimators see, with what the user should know about it."""

from __future__ import annotations

import math

import numpy as np

from bandsplice.cleaning.hardware import Hardware, calibrated_hardware, guessed_hardware
from bandsplice.cleaning.reduce import Visits, reduce_sweep
from bandsplice.model.bands import Band, Sweep
from bandsplice.model.calibration import CalibrationData
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.table import PacketTable

_DOUBTFUL_TIMING_M = 0.3
UNCALIBRATED = "no calibration was given, so ranges include the radios' hardware delay"


def clean(packets: PacketTable, calibration: CalibrationData | None = None) -> Sweep:
    """Reduce one sweep's packets to the model of `Band`. The result depends on nothing else.

    Raises:
        InputError: the calibration is for other radios, or covers none of the channels.
    """
    visits = reduce_sweep(packets)
    if visits is None:
        return Sweep(pairs={}, spacing_hz=packets.spacing_hz)
    profile, phases = visits.profile, visits.phases
    hardware: Hardware | None = None
    if calibration is not None:
        hardware = calibrated_hardware(visits, packets, calibration)
    elif profile.widths:
        hardware = guessed_hardware(visits, packets)

    hardware_delay = profile.has_chain_delay and calibration is None
    delay_std_s = math.hypot(phases.delay_std_s, hardware.delay_std_s if hardware else 0.0)
    if calibration is None and not hardware_delay and math.isfinite(phases.clock_error):
        delay_std_s = math.hypot(delay_std_s, phases.clock_error * phases.turnaround_bias_s / 2)
    # A calibration ties the two widths' phases. It cannot tie the parts, whose gap of 3 GHz turns
    # a centimetre of tape, or a microsecond of reply timing, into a radian.
    group = 4 * visits.epoch + profile.has_chain_delay * visits.part
    group += 2 * hardware_delay * (visits.width_mhz == 40)
    notes, doubts = _remarks(visits, delay_std_s)
    return Sweep(
        pairs=_bands(visits, hardware, group, packets.subcarrier * packets.spacing_hz),
        spacing_hz=packets.spacing_hz,
        exact_gain=profile.exact_gain and calibration is None,
        groups_aligned=not hardware_delay,
        hardware_delay=hardware_delay,
        delay_std_s=delay_std_s,
        speed_m_s=phases.speed_m_s,
        speed_std_m_s=phases.speed_std_m_s,
        speed_spread_m_s=phases.speed_spread_m_s,
        notes=(*[UNCALIBRATED] * hardware_delay, *(hardware.notes if hardware else ()), *notes),
        doubts=tuple(doubts),
    )


def _bands(
    visits: Visits, hardware: Hardware | None, group: np.ndarray, offset_hz: np.ndarray
) -> dict[tuple[int, int], tuple[Band, ...]]:
    csi, var = visits.csi, visits.var
    if hardware is not None:
        with np.errstate(invalid="ignore"):
            csi = csi / hardware.response
        known = np.isfinite(csi)
        boost = np.where(known, np.abs(hardware.response), np.inf) ** -2.0
        var = var * boost.sum(axis=2) / np.maximum(known.sum(axis=2), 1)
    measured = np.isfinite(csi).any(axis=1)
    kept = np.flatnonzero(measured.any(axis=1))
    time_s = visits.time_s
    if np.isfinite(time_s).any():
        time_s = time_s - (np.nanmin(time_s) + np.nanmax(time_s)) / 2

    pairs: dict[tuple[int, int], list[Band]] = {}
    for visit in kept.tolist():
        here, there = visits.antennas[visit].tolist()
        forward, reverse = csi[visit].compress(measured[visit], axis=1)
        pairs.setdefault((here, there), []).append(
            Band(
                center_hz=float(visits.center_hz[visit]),
                offset_hz=offset_hz[measured[visit]],
                forward=forward,
                reverse=reverse,
                forward_var=float(var[visit, 0]),
                reverse_var=float(var[visit, 1]),
                turns=int(visits.turns[visit]),
                phase_std_rad=float(visits.phase_std_rad[visit]),
                shape_var=float(hardware.shape_var[visit]) if hardware else 0.0,
                group=int(group[visit]),
                time_s=float(time_s[visit]),
            )
        )
    return {pair: tuple(bands) for pair, bands in pairs.items()}


def _remarks(visits: Visits, delay_std_s: float) -> tuple[list[str], list[str]]:
    """Notes, and doubts."""
    notes, doubts, phases = [], [], visits.phases
    exchanged = len(np.unique(visits.hop[visits.both_ways]))
    lost = exchanged - len(np.unique(visits.hop[np.isfinite(visits.phase_std_rad)]))
    if phases.stamp_fault != "none":
        notes.append("timestamps that were off by up to 30.5 us were repaired")
    if phases.epoch.any():
        notes.append("a card's clock jumped during the sweep")
    if exchanged and not math.isfinite(phases.clock_error):
        doubts.append(
            "the carrier offset between the radios could not be measured; "
            "it takes two or more exchanges a hop, with the cards' own timestamps"
        )
    elif 2 * lost > exchanged:
        doubts.append(f"the two-way phase was lost on {lost} of {exchanged} hops")
    elif delay_std_s * LIGHT_M_S > _DOUBTFUL_TIMING_M:
        doubts.append(
            f"reply timing and calibration leave the range open by {delay_std_s * LIGHT_M_S:.1f} m"
        )
    if 0.2 * exchanged < lost <= exchanged / 2:
        notes.append(f"the two-way phase was lost on {lost} of {exchanged} hops")
    return notes, doubts

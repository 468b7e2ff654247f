"""Take the radios' filters, delay and phase out of a sweep, as far as they are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bandsplice.cleaning.overlap import learn_shapes
from bandsplice.cleaning.reduce import Visits
from bandsplice.model.calibration import CalibrationData
from bandsplice.model.profiles import Width
from bandsplice.model.table import PacketTable
from bandsplice_capture.errors import InputError

_MOST_LISTED = 8
_OTHER_PART_DOUBT = 0.25
# Bands farther apart than this share too few tones to show the shape; about -26 dB of it stays.
_OVERLAP_WIDTHS, _UNSEEN_SHAPE_VAR = 0.76, 2.5e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Hardware:
    """Attributes:
    response: (visit, direction, tone) what to divide by; NaN where a tone is not covered.
    shape_var: (visit,) the relative power of the shape's own error.
    delay_std_s: the one-way delay error that is left; 0 if the delay is not known at all.
    """

    response: np.ndarray
    shape_var: np.ndarray
    delay_std_s: float = 0.0
    notes: tuple[str, ...] = ()


def guessed_hardware(visits: Visits, packets: PacketTable) -> Hardware:
    """The profile's filter shapes, refined from the sweep itself."""
    response, shape_var = np.ones(visits.csi.shape, complex), np.zeros(len(visits.csi))
    learned: dict[tuple[tuple[int, int], int], np.ndarray] = {}
    for (antennas, _, width_mhz), rows in visits.chains().items():
        width = visits.profile.widths.get("40" if width_mhz == 40 else "20")
        if width is None:
            continue
        # The filters work at baseband, so 2.4 GHz, whose bands overlap, is a good start for 5 GHz.
        known = learned.get((antennas, width_mhz))
        start = _nominal(width, tuple(packets.subcarrier)) if known is None else known
        shapes = learn_shapes(
            (visits.csi[rows] * (1 / start)).reshape(2 * len(rows), -1),
            np.repeat(visits.center_hz[rows], 2),
            np.tile([False, True], len(rows)),
            packets.subcarrier,
            packets.spacing_hz,
            doubt=1.0 if known is None else _OTHER_PART_DOUBT,
        )
        if shapes is not None:
            start = learned[antennas, width_mhz] = start * shapes
        response[rows] = start
        steps_hz = np.diff(np.unique(visits.center_hz[rows]))
        if not (len(steps_hz) and np.median(steps_hz) < _OVERLAP_WIDTHS * 1e6 * width_mhz):
            shape_var[rows] = _UNSEEN_SHAPE_VAR
    return Hardware(response=response, shape_var=shape_var)


def calibrated_hardware(
    visits: Visits, packets: PacketTable, calibration: CalibrationData
) -> Hardware:
    calibration = calibration.for_link(packets)
    response = np.full(visits.csi.shape, np.nan, complex)
    shape_var = np.zeros(len(response))
    information: dict[str, float] = {}
    for (antennas, part, width_mhz), rows in visits.chains().items():
        chain = calibration.chain(antennas, part, width_mhz)
        if chain is not None:
            response[rows] = chain.response(visits.center_hz[rows], packets.subcarrier)
            shape_var[rows] = 10 ** (min(chain.shape_error_db, 0) / 10)
            if np.isfinite(response[rows]).any():
                information[part] = max(
                    information.get(part, 0), max(chain.delay_std_s, 1e-15) ** -2
                )
    covered = np.isfinite(response * visits.csi).any(axis=(1, 2))
    if not covered.any():
        known = sorted(
            {(hz, chain.width_mhz) for chain in calibration.chains for hz in chain.center_hz}
        )
        pairs = ", ".join(sorted({"{}-{}".format(*chain.antennas) for chain in calibration.chains}))
        raise InputError(
            f"the calibration covers none of this sweep's channels ({_bands(visits, ~covered)}): "
            f"it has {_listed(known)} on antenna pair {pairs}; calibrate with the plan in use"
        )
    notes = []
    missing = ~np.isin(visits.hop, visits.hop[covered])
    if missing.any():
        notes.append(
            f"the calibration does not cover {_bands(visits, missing)}, which were left out; "
            "calibrate with the plan in use"
        )
    unknown = {tuple(pair) for pair in visits.antennas[visits.both_ways].tolist()}
    unknown -= {chain.antennas for chain in calibration.chains}
    if unknown:
        names = ", ".join("{}-{}".format(*pair) for pair in sorted(unknown))
        notes.append(f"the calibration does not cover antenna pair {names}, which was left out")

    # An error in the turnaround is calibrated away only while the clock error stays the same.
    phases, left = visits.phases, 0.0
    if math.isfinite(phases.clock_error):
        left = phases.clock_error - calibration.clock_error
        if phases.timing != calibration.timing:
            left = math.hypot(phases.clock_error, calibration.clock_error)
            notes.append(
                f"the calibration's exchanges were {calibration.timing} and these are "
                f"{phases.timing}, which shifts ranges; calibrate as you measure"
            )
    bias_s = max(phases.turnaround_bias_s, calibration.turnaround_bias_s)
    delay_std_s = math.hypot(sum(information.values()) ** -0.5, left * bias_s / 2)
    return Hardware(
        response=response, shape_var=shape_var, delay_std_s=delay_std_s, notes=tuple(notes)
    )


@lru_cache(maxsize=32)
def _nominal(width: Width, subcarrier: tuple[int, ...]) -> np.ndarray:
    return width.shape(np.array(subcarrier))


def _bands(visits: Visits, chosen: np.ndarray) -> str:
    bands = zip(visits.center_hz[chosen].tolist(), visits.width_mhz[chosen].tolist(), strict=True)
    return _listed(sorted(set(bands)))


def _listed(bands: Sequence[tuple[float, int]]) -> str:
    names = [f"{hz / 1e6:g}" + " (HT40)" * (width == 40) for hz, width in bands[:_MOST_LISTED]]
    more = f" and {len(bands) - _MOST_LISTED} more" if len(bands) > _MOST_LISTED else ""
    return f"{', '.join(names)} MHz{more}"

"""The picture of a calibration: its filter shapes, its residuals and how its sweeps agree."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bandsplice.calibration.part_fit import PartFit
from bandsplice.io.outputkinds import CALIBRATION_PLOT
from bandsplice.io.pictures import save_figure
from bandsplice.model.calibration import Standard
from bandsplice.model.constants import LIGHT_M_S

_MOST_ROWS = 6


def save_plot(fits: Sequence[PartFit], standards: Sequence[Standard], path: Path) -> None:
    """One row for each antenna pair and part of the spectrum, up to six."""
    fits = fits[:_MOST_ROWS]
    figure = Figure(figsize=(15, 3.3 * len(fits)), layout="constrained")
    for fit, row in zip(fits, figure.subplots(len(fits), 4, squeeze=False), strict=True):
        _draw_shapes(fit, row[0], row[1])
        _draw_delays(fit, standards, row[2], row[3])
        row[0].set_title(fit.name, loc="left", fontweight="bold")
        for axes in row:
            axes.grid(alpha=0.3)
    save_figure(figure, path, CALIBRATION_PLOT, dpi=110)


def _draw_shapes(fit: PartFit, gain: Axes, phase: Axes) -> None:
    for width_mhz, pair in fit.shapes.items():
        for direction, shape in zip(("forward", "reverse"), pair, strict=True):
            stored = shape.stored()
            gain.plot(stored.subcarrier, stored.gain_db, ".-", label=f"HT{width_mhz} {direction}")
            phase.plot(stored.subcarrier, stored.phase_rad, ".-")
    gain.set(xlabel="tone", ylabel="filter gain (dB)")
    phase.set(xlabel="tone", ylabel="filter phase (rad)")
    gain.legend(fontsize="small")


def _draw_delays(fit: PartFit, standards: Sequence[Standard], residual: Axes, sweeps: Axes) -> None:
    done = 0
    for index, (delay, standard) in enumerate(zip(fit.delays, standards, strict=True)):
        color, center_mhz = f"C{index % 10}", fit.bands.center_hz[fit.bands.standard == index] / 1e6
        residual.plot(center_mhz, delay.residual_rad, ".", color=color, alpha=0.35)
        reading_cm = 100 * LIGHT_M_S * (delay.sweep_delay_s - fit.delay_s)
        number = done + np.arange(len(reading_cm))
        sweeps.plot(number, reading_cm, "o", color=color, label=f"{standard.length_m:g} m")
        done += len(number)
    residual.set(xlabel="band centre (MHz)", ylabel="two-way phase residual (rad)")
    sweeps.set(xlabel="sweep", ylabel=f"delay less {100 * LIGHT_M_S * fit.delay_s:.1f} cm (cm)")
    sweeps.xaxis.set_major_locator(MaxNLocator(integer=True))
    sweeps.legend(fontsize="small")

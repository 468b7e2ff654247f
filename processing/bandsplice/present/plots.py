"""The picture of one estimate: its spliced response and its impulse response."""

from __future__ import annotations

import textwrap
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bandsplice.io.outputkinds import SWEEP_PLOT
from bandsplice.io.pictures import save_figure
from bandsplice.model.constants import LIGHT_M_S, PARTS, part_of
from bandsplice.model.result import Estimate, Response
from bandsplice.present.view.frames import first_delay_s, relative_db
from bandsplice.present.words import antennas, printable
from bandsplice_capture.errors import InputError

_BAND_COLORS = ("#1f6fb2", "#6db1e0")
_PATH_COLOR, _FIRST_COLOR = "#e08a1e", "#c0392b"
_FLOOR_DB = -45.0


def save_plot(estimate: Estimate, path: Path) -> None:
    save_figure(draw(estimate), path, SWEEP_PLOT, dpi=130)


def draw(estimate: Estimate) -> Figure:
    """Gain and phase for each part of the spectrum, above power against delay."""
    response = estimate.response
    if response is None or not len(response.freq_hz):
        raise InputError(f"sweep {estimate.sweep} has no response to plot: {estimate.reason}")
    part = np.array([part_of(f) for f in response.center_hz])
    tones = [part == name for name in PARTS if name in part]
    span_hz = np.array([np.ptp(response.freq_hz[where]) + 1 for where in tones])
    figure = Figure(figsize=(11, 8), layout="constrained")
    widths = np.maximum(span_hz, 0.2 * span_hz.max())
    grid = figure.add_gridspec(3, len(tones), width_ratios=widths, height_ratios=(1, 1, 1.5))
    first_s = first_delay_s(estimate)
    left: tuple[Axes | None, Axes | None] = (None, None)
    for column, where in enumerate(tones):
        gain = figure.add_subplot(grid[0, column], sharey=left[0])
        phase = figure.add_subplot(grid[1, column], sharex=gain, sharey=left[1])
        _draw_bands(gain, phase, response, where, first_s)
        _draw_other_pairs(gain, estimate, response, np.unique(response.center_hz[where]))
        if not column:
            gain.set_ylabel("spliced gain (dB)")
            phase.set_ylabel("phase less the first\npath's delay (rad)")
            left = (gain, phase)
    _draw_delays(figure.add_subplot(grid[2, :]), estimate, first_s)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    figure.suptitle(_title(estimate), parse_math=False)
    return figure


def _draw_bands(
    gain: Axes, phase: Axes, response: Response, where: np.ndarray, first_s: float
) -> None:
    value = response.value * np.exp(2j * np.pi * response.freq_hz * first_s)
    level_db = relative_db(np.abs(value) ** 2)
    for n, center_hz in enumerate(np.unique(response.center_hz[where])):
        band = response.center_hz == center_hz
        freq_mhz, color = response.freq_hz[band] / 1e6, _BAND_COLORS[n % 2]
        gain.plot(freq_mhz, level_db[band], ".", markersize=2, color=color)
        phase.plot(freq_mhz, np.angle(value[band]), ".", markersize=2, color=color)
    gain.tick_params(labelbottom=False)
    phase.set(xlabel="frequency (MHz)", ylim=(-3.3, 3.3))


def _draw_other_pairs(gain: Axes, estimate: Estimate, best: Response, bands_hz: np.ndarray) -> None:
    top = np.nanmax(np.abs(best.value))
    for other in (r for pair, r in estimate.responses.items() if pair != estimate.pair):
        here = np.isin(other.center_hz, bands_hz)
        level_db = 20 * np.log10(np.maximum(np.abs(other.value[here]) / top, 1e-4))
        gain.plot(other.freq_hz[here] / 1e6, level_db, ".", markersize=1, color="0.75", zorder=1)


def _draw_delays(axes: Axes, estimate: Estimate, first_s: float) -> None:
    strong_ns = [1e9 * first_s]
    if (profile := estimate.delay_profile) is not None and len(profile.power):
        level_db = relative_db(profile.power)
        axes.plot(1e9 * profile.delay_s, level_db, color=_BAND_COLORS[0], lw=1, label="profile")
        strong_ns += list(1e9 * profile.delay_s[level_db > -20])
    if estimate.paths:
        delay_ns = 1e9 * np.array([path.delay_s for path in estimate.paths])
        level_db = relative_db(np.abs([path.gain for path in estimate.paths]) ** 2)
        axes.vlines(delay_ns, _FLOOR_DB, level_db, color=_PATH_COLOR, lw=0.8)
        axes.plot(delay_ns, level_db, "o", markersize=4, color=_PATH_COLOR, label="paths")
        strong_ns += list(delay_ns[level_db > -30])
    axes.axvline(1e9 * first_s, color=_FIRST_COLOR, lw=1, ls="--", label="first path")
    margin_ns = 10 + 0.1 * np.ptp(strong_ns)
    relative = " after the first path" if estimate.range_m is None else ""
    axes.set(
        xlabel=f"delay{relative} (ns)",
        ylabel="impulse response (dB)",
        xlim=(min(strong_ns) - margin_ns, max(strong_ns) + margin_ns),
        ylim=(_FLOOR_DB, 3),
    )
    m_per_ns = 1e-9 * LIGHT_M_S
    scales = partial(np.multiply, m_per_ns), partial(np.multiply, 1 / m_per_ns)
    axes.secondary_xaxis("top", functions=scales).set_xlabel("path length (m)")
    axes.legend(loc="upper right")


def _title(estimate: Estimate) -> str:
    link = f"{estimate.initiator} to {estimate.responder}, " if estimate.responder else ""
    answer = "no range" if estimate.range_m is None else f"{estimate.range_m:.3f} m"
    if estimate.range_m is not None and estimate.range_std_m is not None:
        answer += f" \u00b1 {estimate.range_std_m:.3f} m"
    if estimate.range_m is not None and estimate.includes_hardware_delay:
        answer += ", hardware delay included"
    more = f" and {estimate.combined - 1} more" * (estimate.combined > 1)
    lines = [f"{link}sweep {estimate.sweep}{more}, {estimate.method}: {answer}"]
    if named := antennas(estimate):
        lines.append(named + "; the others' gains are grey" * (len(estimate.responses) > 1))
    if not estimate.reliable:
        lines += textwrap.wrap(f"unreliable: {estimate.reason}", 110, max_lines=4)
    return "\n".join(map(printable, lines))

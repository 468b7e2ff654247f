"""Plots of the range error's cumulative distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bandsplice.benchmark.scenes import SCENES
from bandsplice.benchmark.study import Scores
from bandsplice.benchmark.summary import errors_m
from bandsplice.benchmark.trial import Score
from bandsplice.estimators import METHODS
from bandsplice.io.outputs import replacing

_TICKS = {
    1e-5: "10 \N{MICRO SIGN}m",
    1e-3: "1 mm",
    1e-2: "1 cm",
    1e-1: "10 cm",
    1: "1 m",
    10: "10 m",
    100: "100 m",
}
_LIMITS_M = (1e-5, 100.0)
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_COLUMNS = 3


def colour(method: str) -> str:
    return _COLOURS[list(METHODS).index(method) % len(_COLOURS)]


def draw_cdf(axes: Axes, by_method: Mapping[str, Sequence[Score]]) -> None:
    """A curve ends below 1 by the share of sweeps that got no range."""
    for method, scores in by_method.items():
        error_m = np.sort(errors_m(scores))
        found_m = np.clip(error_m[np.isfinite(error_m)], *_LIMITS_M)
        if len(found_m):
            share = np.arange(len(found_m) + 1) / len(error_m)
            x, y = np.r_[_LIMITS_M[0], found_m, _LIMITS_M[1]], np.r_[share, share[-1]]
            axes.step(x, y, where="post", color=colour(method), label=method, linewidth=1.4)
    axes.set(xscale="log", xlim=_LIMITS_M, ylim=(0, 1.01))
    axes.set(xlabel="Range error", ylabel="Share of sweeps")
    axes.set_xticks(list(_TICKS), list(_TICKS.values()), fontsize=8)
    axes.minorticks_off()
    axes.grid(color="0.9")


def cdf_figure(scores: Scores, methods: Sequence[str]) -> Figure:
    """One panel a scene, and the legend in the panel after the last."""
    columns = min(_COLUMNS, len(scores) + 1)
    rows = len(scores) // columns + 1
    figure = Figure(figsize=(3.8 * columns, 2.9 * rows), layout="constrained")
    lines: dict[object, Line2D] = {}
    for place, (scene, by_method) in enumerate(scores.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        draw_cdf(axes, {name: by_method[name] for name in methods if name in by_method})
        axes.set_title(f"{scene}\n{SCENES[scene].title}", fontsize=9)
        lines |= {line.get_label(): line for line in axes.lines}
    key = figure.add_subplot(rows, columns, len(scores) + 1)
    key.axis("off")
    if lines:
        handles = [lines[name] for name in methods if name in lines]
        key.legend(handles=handles, loc="center", frameon=False, title="Simulated")
    return figure


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=90)

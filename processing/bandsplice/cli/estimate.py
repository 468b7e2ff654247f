"""``bandsplice estimate``."""

from __future__ import annotations

import sys
from array import array
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

import click

from bandsplice.cli.options import (
    INPUT_FILE,
    OUTPUT_FILE,
    estimator_options,
    jobs_option,
    json_option,
    pace_option,
)
from bandsplice.cli.output import Notes, print_json, printable, progress_bar
from bandsplice.estimators.options import Options
from bandsplice.io.outputs import check_outputs
from bandsplice_capture.errors import InputError

if TYPE_CHECKING:
    from bandsplice.model.result import Estimate


@click.command()
@click.argument("file", type=INPUT_FILE)
@estimator_options
@click.option("--responder", metavar="NAME", help="Only the links to this radio.")
@click.option("--csv", "csv_path", type=OUTPUT_FILE, help="Also write the ranges as CSV.")
@click.option(
    "--plot",
    "plot_path",
    type=OUTPUT_FILE,
    help="Draw one sweep's spliced response and impulse response (.png, .pdf or .svg).",
)
@click.option(
    "--plot-sweep", type=int, metavar="N", help="Which one.  [default: the first reliable one]"
)
@pace_option
@jobs_option
@json_option
def command(
    file: Path,
    method: str,
    options: Options,
    calibration_paths: tuple[Path, ...],
    responder: str | None,
    csv_path: Path | None,
    plot_path: Path | None,
    plot_sweep: int | None,
    pace: float | None,
    jobs: int,
    as_json: bool,
) -> None:
    """Estimate the range and impulse response of every sweep in FILE, a trace or packet table."""
    from bandsplice.batch.sweeps import Recipe
    from bandsplice.io.csvrows import RANGE_COLUMNS, csv_rows
    from bandsplice.io.sources import read_header, read_sweeps
    from bandsplice.present.view.frames import merit

    if plot_sweep is not None and plot_path is None:
        raise click.UsageError("--plot-sweep needs --plot")
    check_outputs([csv_path, plot_path], [file, *calibration_paths])
    if plot_path:
        from bandsplice.present import plots

        plots.check_format(plot_path)
    table, to_plot, count = _Table(), None, 0
    with ExitStack() as stack:
        notes = stack.enter_context(Notes())
        # On a terminal the rows themselves show the progress.
        progress = stack.enter_context(progress_bar(file.name, show=not sys.stdout.isatty()))
        sweeps = read_sweeps(file, pace=pace, progress=progress)
        chosen = (sweep for sweep in sweeps if responder in (None, sweep.responder))
        recipe = Recipe.of(method, options, calibration_paths)
        results = stack.enter_context(closing(recipe.estimate(chosen, read_header(file), jobs)))
        write_row = stack.enter_context(csv_rows(csv_path, RANGE_COLUMNS)) if csv_path else None
        for result in results:
            count += 1
            for note in result.notes:
                notes.note(note)
            if as_json:
                print_json(result.as_dict())
            else:
                table.add(result)
            if write_row:
                write_row(result.as_dict())
            if plot_sweep in (None, result.sweep) and merit(result) > merit(to_plot):
                to_plot = result
        if not count:
            which = "" if responder is None else f" with the responder {responder!r}"
            raise InputError(f"{file} holds no sweep{which}")
    table.summarise()
    if plot_path:
        if to_plot is None:
            raise InputError(f"{file} has no sweep {plot_sweep} to plot")
        plots.save_plot(to_plot, plot_path)


class _Table:
    """Rows of fixed width, so that each can be printed as soon as it is known."""

    def __init__(self) -> None:
        self._link_width: int | None = None
        self._sweeps: dict[str, int] = defaultdict(int)
        self._reliable_m: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, result: Estimate) -> None:
        link = printable(f"{result.initiator} > {result.responder}") if result.responder else ""
        if self._link_width is None:
            self._link_width = len(link) + 4 if link else 0
            self._row("link" if link else "", "sweep", "range m", "+- m", "paths", "spread ns", "")
        self._sweeps[link] += 1
        if result.reliable and result.range_m is not None:
            self._reliable_m[link].append(result.range_m)
        spread_s = result.rms_delay_spread_s
        doubt = "no range" if result.range_m is None else "unreliable"
        self._row(
            link,
            str(result.sweep),
            _figure(result.range_m, 4),
            _figure(result.range_std_m, 4),
            str(len(result.paths)),
            _figure(spread_s and 1e9 * spread_s, 1),
            "reliable" if result.reliable else printable(f"{doubt}: {result.reason}"),
        )

    def summarise(self) -> None:
        if self._sweeps:
            click.echo()
        for link, count in self._sweeps.items():
            range_m = self._reliable_m[link]
            line = f"{link}: " * bool(link) + f"{len(range_m)} of {count} sweeps reliable"
            if range_m:
                line += f", median {median(range_m):.3f} m"
                line += f", from {min(range_m):.3f} to {max(range_m):.3f} m"
            click.echo(line)

    def _row(self, link: str, *cells: str) -> None:
        figures = "".join(
            cell.rjust(width) for cell, width in zip(cells, (6, 10, 9, 7, 11), strict=False)
        )
        click.echo(f"{link.ljust(self._link_width or 0)}{figures}  {cells[-1]}".rstrip())


def _figure(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"

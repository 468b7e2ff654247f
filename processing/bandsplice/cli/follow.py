"""``bandsplice follow``."""

from __future__ import annotations

import sys
from contextlib import ExitStack, closing
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bandsplice.cli.options import (
    INPUT_FILE,
    csv_option,
    estimator_options,
    json_option,
    overwrite_option,
    pace_option,
)
from bandsplice.cli.output import Notes, print_json, printable, progress_bar
from bandsplice.io.outputs import check_outputs

if TYPE_CHECKING:
    from bandsplice.batch.sweeps import Recipe
    from bandsplice.following import Followed

_COLUMNS = ("time (s)", "moved (m)", "+- (m)", "range (m)", "+- (m)", "v (m/s)")


@click.command()
@click.argument("file", type=INPUT_FILE)
@estimator_options
@csv_option
@overwrite_option
@pace_option
@json_option
def command(
    file: Path,
    recipe: Recipe,
    csv_path: Path | None,
    overwrite: bool,
    pace: float | None,
    as_json: bool,
) -> None:
    """Follow each link's change of range in FILE, 25 times a second.

    FILE is a trace or packet table with many two-way exchanges on one channel. Sweeps among them
    turn the change into a range. For positions, give the same file to `bandsplice locate`.
    """
    from bandsplice.following import Followed
    from bandsplice.following.playback import followed_rows
    from bandsplice.io.csvrows import csv_rows
    from bandsplice.io.outputkinds import csv_of
    from bandsplice.io.sources import read_sweeps

    columns = tuple(field.name for field in fields(Followed))
    outputs = [(csv_path, csv_of("a CSV of followed ranges", columns))]
    check_outputs(outputs, [file, *recipe.files], overwrite)
    start_s = None
    with ExitStack() as stack:
        notes = stack.enter_context(Notes())
        # On a terminal the rows themselves show the progress.
        progress = stack.enter_context(progress_bar(file.name, show=not sys.stdout.isatty()))
        tables = recipe.chosen(read_sweeps(file, pace=pace, progress=progress))
        rows = followed_rows(tables, recipe.estimate, recipe.calibrations, str(file), notes.note)
        write_row = stack.enter_context(csv_rows(csv_path, columns)) if csv_path else None
        for row in stack.enter_context(closing(rows)):
            if write_row:
                write_row(row.as_dict())
            if as_json:
                print_json(row.as_dict())
                continue
            if start_s is None:
                start_s = row.time_s
                click.echo("".join(f"{heading:>10}" for heading in _COLUMNS))
            click.echo(_line(row, start_s))


def _line(row: Followed, start_s: float) -> str:
    numbers = (row.time_s - start_s, row.moved_m, row.moved_std_m, row.range_m, row.range_std_m)
    cells = "".join(f"{'-':>10}" if n is None else f" {n:z9.3f}" for n in (*numbers, row.speed_m_s))
    link = f"{row.initiator} > {row.responder}  " if row.responder else ""
    return (
        f"{cells}  {printable(link + (f'unreliable: {row.reason}' if row.reason else 'reliable'))}"
    )

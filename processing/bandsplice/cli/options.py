"""Options that several commands share. Each is a decorator; nothing heavy is imported."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bandsplice.estimators import DEFAULT_METHOD, METHODS
from bandsplice.estimators.options import DEFAULT_MAX_RANGE_M, SOLVERS, Options

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print only JSON, one object per line."
)
method_option = click.option(
    "--method",
    type=click.Choice(list(METHODS), case_sensitive=False),
    default=DEFAULT_METHOD,
    show_default=True,
    help="The estimator.",
)
max_range_option = click.option(
    "--max-range",
    "max_range_m",
    type=float,
    default=DEFAULT_MAX_RANGE_M,
    show_default=True,
    metavar="METRES",
    help="The target is no farther than this.",
)
calibration_option = click.option(
    "--calibration",
    "calibration_paths",
    type=INPUT_FILE,
    multiple=True,
    metavar="CAL",
    help="A file from `bandsplice calibrate`. Repeat it for each pair of radios.",
)
jobs_option = click.option(
    "--jobs",
    "-j",
    type=click.IntRange(min=0),
    default=1,
    show_default=True,
    metavar="N",
    help="Processes to use; 0 = one per core. The results are the same.",
)
scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the Dask cluster with this scheduler, in place of local processes.",
)
pace_option = click.option(
    "--pace",
    type=float,
    metavar="FACTOR",
    help="Replay at this multiple of real time; 1 = as recorded.",
)


def estimator_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives ``method``, ``options``, ``calibration_paths``."""

    @method_option
    @calibration_option
    @max_range_option
    @click.option(
        "--noise-std",
        type=float,
        metavar="AMPLITUDE",
        help="Noise per tone, in the units of the CSI.  [default: estimated]",
    )
    @click.option(
        "--paths", "path_count", type=int, metavar="N", help="Path count.  [default: estimated]"
    )
    @click.option(
        "--solver",
        type=click.Choice(SOLVERS, case_sensitive=False),
        default=SOLVERS[0],
        show_default=True,
        help="For --method paper: scs is the slow reference, through CVXPY.",
    )
    @functools.wraps(command)
    def with_options(**arguments: Any) -> Any:
        names = ("max_range_m", "noise_std", "path_count", "solver")
        options = Options(**{name: arguments.pop(name) for name in names})
        return command(options=options, **arguments)

    return with_options

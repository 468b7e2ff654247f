"""``bandsplice run``."""

from __future__ import annotations

import math
from contextlib import closing
from pathlib import Path

import click

from bandsplice.cli.options import OUTPUT_FILE, json_option, method_option
from bandsplice.cli.output import Notes, print_json, printable
from bandsplice.cli.position_options import view_options
from bandsplice.cli.testbed_options import testbed_argument
from bandsplice_capture.errors import InputError


@click.command()
@testbed_argument
@click.option(
    "--output", "-o", type=OUTPUT_FILE, help="The trace.  [default: FILE's name and the time]"
)
@click.option("--append", is_flag=True, help="Add to the trace if it exists.")
@click.option("--sweeps", type=click.IntRange(1, 1 << 30), metavar="N", help="Stop after N a link.")
@click.option("--duration", "duration_s", type=float, metavar="SECONDS", help="Stop after this.")
@method_option
@click.option(
    "--max-range",
    "max_range_m",
    type=float,
    metavar="METRES",
    help="No link is longer than this.  [default: the testbed's max_range_m]",
)
@click.option("--view", "serve", is_flag=True, help="Serve the live page.")
@view_options
@json_option
def command(
    file: Path,
    output: Path | None,
    append: bool,
    sweeps: int | None,
    duration_s: float | None,
    method: str,
    max_range_m: float | None,
    serve: bool,
    host: str,
    port: int,
    as_json: bool,
) -> None:
    """Record from a testbed FILE (default: testbed.toml) and print live ranges, until Ctrl-C.

    Deploys the agent and sets the drivers up as needed. If a run was killed, the same command
    picks it up where its trace ends.
    """
    from bandsplice.live.fleet import say_on_stderr
    from bandsplice.live.lines import step_line
    from bandsplice.live.run import run_testbed
    from bandsplice.live.testbed import load_testbed

    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"the duration must be a positive number of seconds, not {duration_s}")
    if append and output is None:
        raise InputError("--append needs the trace to add to; give --output")
    testbed = load_testbed(file)
    if max_range_m is not None:
        testbed = testbed.model_copy(update={"max_range_m": max_range_m})
    wanted = {"trace": output, "sweeps": sweeps, "duration_s": duration_s, "append": append}
    page, notes = (host, port) if serve else None, Notes()
    with closing(run_testbed(testbed, method, page, say_on_stderr, **wanted)) as steps:
        for step in steps:
            for note in step.tracked.estimate.notes:
                notes.note(note)
            if as_json:
                print_json(step.as_dict())
            else:
                click.echo(printable(step_line(step.tracked)))

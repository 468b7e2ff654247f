"""``bandsplice run``."""

from __future__ import annotations

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bandsplice.cli.options import OUTPUT_FILE, json_option, method_option
from bandsplice.cli.output import Notes, print_json, printable
from bandsplice.cli.position_options import view_options
from bandsplice.cli.testbed_options import testbed_argument
from bandsplice_capture.errors import BandspliceError, InputError

if TYPE_CHECKING:
    from bandsplice.live.estimation import Estimation
    from bandsplice.live.recording import Recording
    from bandsplice.present.view import LiveView

_HEALTH_EVERY_S = 5.0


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
    from bandsplice.estimators.options import Options
    from bandsplice.live.calibrations import link_calibrations
    from bandsplice.live.estimation import Estimation, layout_of
    from bandsplice.live.fleet import Fleet
    from bandsplice.live.fleet import say_on_stderr as say
    from bandsplice.live.interrupts import on_interrupt
    from bandsplice.live.recording import Recording
    from bandsplice.live.session import SessionFile
    from bandsplice.live.testbed import load_testbed
    from bandsplice.model.profiles import load_profile
    from bandsplice.planning import alias_warning
    from bandsplice.present.view import LiveView

    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"the duration must be a positive number of seconds, not {duration_s}")
    if append and output is None:
        raise InputError("--append needs the trace to add to; give --output")
    testbed = load_testbed(file)
    options = Options(max_range_m=testbed.max_range_m if max_range_m is None else max_range_m)
    layout = layout_of(testbed, say)
    centers_hz = [channel.center_hz for channel in testbed.hop_plan().channels]
    profile = load_profile(testbed.hosts[testbed.initiator].nic)
    if warning := alias_warning(centers_hz, profile, options.max_range_m):
        say(f"warning: {warning}")
    with ExitStack() as stack:
        stack.enter_context(on_interrupt())
        state = stack.enter_context(SessionFile(file))
        view = None
        if serve:
            view = LiveView(file.name, layout, testbed.hop_plan(), host=host, port=port)
            say(f"the live page is at {stack.enter_context(view).url}")
        estimation = stack.enter_context(Estimation(method, options, layout, say))
        fleet = stack.enter_context(Fleet(testbed))
        estimation.calibrations = link_calibrations(testbed, fleet.macs())
        recording = Recording(
            fleet,
            output,
            sweeps,
            duration_s=duration_s,
            append=append,
            on_sweep=estimation.backlog.put,
            state=state,
        )

        def stop() -> None:
            recording.stop()
            estimation.hurry()

        with recording, on_interrupt(stop):
            say(f"recording to {recording.trace}; Ctrl-C stops")
            _show(recording, estimation, view, as_json)
    recorder, total = recording.recorder, estimation.backlog.received
    lost = sum(status.lost for status in recorder.health.statuses.values())
    say(
        f"{recording.trace}: {total} sweeps, {recorder.records} records, {lost} lost; "
        f"{estimation.estimated} sweeps were estimated live"
    )
    if not recorder.records:
        raise BandspliceError(f"no CSI was recorded; `bandsplice doctor {file}` says why")


def _show(
    recording: Recording, estimation: Estimation, view: LiveView | None, as_json: bool
) -> None:
    from bandsplice.live.fleet import say_on_stderr as say
    from bandsplice.live.lines import step_line

    health, due_s = recording.recorder.health, time.monotonic() + _HEALTH_EVERY_S
    notes = Notes()
    for step in estimation.steps(recording):
        if step:
            for note in step.tracked.estimate.notes:
                notes.note(note)
            if as_json:
                print_json(step.as_dict())
            else:
                click.echo(printable(step_line(step.tracked)))
        if view:
            view.set_notices(health.troubles())
            if step:
                view.add(step.tracked, step.packets)
        if time.monotonic() > due_s and not recording.recorder.done.is_set():
            due_s = time.monotonic() + _HEALTH_EVERY_S
            say("\n".join(health.report() + health.troubles()))

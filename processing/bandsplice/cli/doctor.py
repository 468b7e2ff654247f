"""``bandsplice doctor``."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import click

from bandsplice.cli.options import json_option
from bandsplice.cli.output import print_json, printable
from bandsplice.cli.testbed_options import testbed_argument

_COLOURS = {"ok": "green", "warn": "yellow", "fail": "red"}


@click.command()
@testbed_argument
@click.option("--no-air", is_flag=True, help="Skip the trial: transmit nothing, load no driver.")
@json_option
def command(file: Path, no_air: bool, as_json: bool) -> None:
    """Check the hosts of a testbed FILE (default: testbed.toml) and say how to fix them.

    If all is well, it sets the drivers up and tries a few sweeps on the air. The exit status is 1
    if anything fails.
    """
    from bandsplice.live.doctor import examine
    from bandsplice.live.fleet import Fleet
    from bandsplice.live.interrupts import on_interrupt
    from bandsplice.live.testbed import load_testbed

    testbed = load_testbed(file)
    counts: Counter[str] = Counter()
    with on_interrupt(), Fleet(testbed) as fleet:
        for finding in examine(fleet, on_air=not no_air):
            counts[finding.status] += 1
            if as_json:
                print_json(finding._asdict())
                continue
            status = click.style(f"{finding.status:<4}", fg=_COLOURS.get(finding.status))
            click.echo(f"{status}  {finding.host or 'testbed'}: {printable(finding.message)}")
            if finding.fix and finding.status != "ok":
                click.echo(f"      fix: {printable(finding.fix)}")
    click.echo(f"{counts['fail']} failed, {counts['warn']} warnings, {counts['ok']} ok", err=True)
    if counts["fail"]:
        raise SystemExit(1)

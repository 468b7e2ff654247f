"""``bandsplice deploy``."""

from __future__ import annotations

from pathlib import Path

import click

from bandsplice.cli.testbed_options import testbed_argument


@click.command()
@testbed_argument
@click.option(
    "--wheelhouse",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Take the wheels from this folder, and ask no package index.",
)
def command(file: Path, wheelhouse: Path | None) -> None:
    """Install the agent on the hosts of a testbed FILE (default: testbed.toml).

    The hosts need Python 3.8 or later, or a python_archive, but no network, pip or root.
    `run` and `doctor` also deploy, when a host's agent is missing or out of date.
    """
    from bandsplice.live.fleet import Fleet, raise_any
    from bandsplice.live.testbed import load_testbed

    with Fleet(load_testbed(file)) as fleet:
        done, failures = fleet.attempt(lambda host: host.deploy(True, wheelhouse))
    for name, installed in done.items():
        click.echo(f"{name}: {'deployed' if installed else 'this machine needs no deployment'}")
    raise_any(failures)

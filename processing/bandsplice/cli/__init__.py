"""The ``bandsplice`` command. Each subcommand is a module here with a click ``command``."""

from __future__ import annotations

import os
import sys
from importlib import import_module

import click

from bandsplice.cli.output import printable
from bandsplice_capture.errors import BandspliceError

# Summaries live here so that --help imports none of the commands.
_COMMANDS = {
    "demo": "Run the whole pipeline on virtual radios.",
    "estimate": "Ranges and impulse responses from a trace or packet table.",
    "calibrate": "Learn or check a pair of radios at a known distance.",
    "locate": "Positions from the ranges to three or more anchors.",
    "follow": "Changes of range at a walk, from the carrier phase on one channel.",
    "replay": "Play a trace in the live view.",
    "report": "Turn a trace into one HTML page.",
    "export": "Write results as CSV, .npz or MATLAB .mat.",
    "batch": "Estimate many traces, on local cores or a Dask cluster.",
    "inspect": "Describe a raw NIC log, trace or packet table.",
    "convert": "Turn raw NIC logs or a trace into a packet table.",
    "simulate": "Write a simulated trace with its truth.",
    "plan": "Rate a hop plan, or propose one.",
    "benchmark": "Compare every method on the same simulated sweeps.",
    "init": "Write a commented testbed file.",
    "deploy": "Install the agent on a testbed's hosts.",
    "doctor": "Check a testbed's hosts and say how to fix them.",
    "run": "Record from a testbed and print live ranges.",
    "stop": "Stop the agents on a testbed's hosts.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return import_module(f"{__name__}.{cmd_name}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BandspliceError as error:
            raise click.ClickException("\n".join(map(printable, str(error).split("\n")))) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}") from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bandsplice")
def cli() -> None:
    """Impulse responses, ranges and positions from channel-hopping WiFi cards."""


def main() -> None:
    # The matrices are small: BLAS threads only fight each other and the --jobs workers.
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cli(prog_name="bandsplice")

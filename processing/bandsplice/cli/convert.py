"""``bandsplice convert``."""

from __future__ import annotations

from pathlib import Path

import click

from bandsplice.cli.options import OUTPUT_FILE, overwrite_option
from bandsplice.cli.output import Notes, printable, progress_bar
from bandsplice.io.filekinds import file_kind
from bandsplice.io.outputkinds import TABLE
from bandsplice.io.outputs import check_outputs
from bandsplice_capture.channels import Channel

_INPUT = click.Path(exists=True, path_type=Path)
_ANTENNAS = "ABC"


@click.command("convert")
@click.argument("files", nargs=-1, type=_INPUT)
@click.option("--output", "-o", required=True, type=OUTPUT_FILE, help="The .npz file to write.")
@click.option(
    "--initiator",
    multiple=True,
    type=_INPUT,
    metavar="LOG",
    help="What the initiator logged: a file or folder. May be repeated.",
)
@click.option(
    "--responder", multiple=True, type=_INPUT, metavar="LOG", help="What the responder logged."
)
@click.option(
    "--channel",
    "channel_names",
    multiple=True,
    metavar="CHANNEL",
    help="The primary channel, as 36, 36+ or 5180. Give one for all logs, or one each.",
)
@click.option("--peer", metavar="MAC", help="Keep one sender; with two ends, the responder.")
@click.option(
    "--per-sweep",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="Put N packets (with two ends, exchanges) of each channel in a sweep, not all.",
)
@click.option(
    "--transmit-antennas",
    nargs=2,
    type=click.Choice(list(_ANTENNAS), case_sensitive=False),
    metavar="X Y",
    help="The antennas (A, B or C) on which initiator and responder sent.  [default: A A]",
)
@click.option("--link", metavar="INITIATOR:RESPONDER", help="Which link of a trace to keep.")
@overwrite_option
def command(
    files: tuple[Path, ...],
    output: Path,
    initiator: tuple[Path, ...],
    responder: tuple[Path, ...],
    channel_names: tuple[str, ...],
    peer: str | None,
    per_sweep: int | None,
    transmit_antennas: tuple[str, str] | None,
    link: str | None,
    overwrite: bool,
) -> None:
    """Turn raw NIC logs or a trace into a packet table.

    FILES is one receiver's log, its per-channel logs or their folder, or one trace. A range needs
    both directions: give the two ends' logs with --initiator and --responder instead.
    """
    from bandsplice.io.logs import one_way_tables, two_way_tables
    from bandsplice.io.sources import read_link
    from bandsplice.io.tablefile import write_tables

    if bool(initiator) != bool(responder) or bool(files) == bool(initiator):
        raise click.UsageError("give either FILES, or both --initiator and --responder")
    is_trace = len(files) == 1 and files[0].is_file() and file_kind(files[0]) == "trace"
    if is_trace and (channel_names or peer or per_sweep):
        raise click.UsageError("--channel, --peer and --per-sweep are for raw logs, not traces")
    if link and not is_trace:
        raise click.UsageError("--link is for traces")
    if transmit_antennas and files:
        raise click.UsageError("--transmit-antennas goes with --initiator and --responder")
    check_outputs([(output, TABLE)], [*files, *initiator, *responder], overwrite)
    channels = [Channel.parse(name) for text in channel_names for name in text.split(",")]

    with Notes(), progress_bar("converting") as progress:
        if is_trace:
            tables = read_link(files[0], link, progress)
        elif files:
            tables = one_way_tables(
                files, channels, peer=peer, per_sweep=per_sweep, progress=progress
            )
        else:
            first, second = (_ANTENNAS.index(name) for name in transmit_antennas or "AA")
            tables = two_way_tables(
                initiator,
                responder,
                channels,
                peer=peer,
                per_sweep=per_sweep,
                transmit_antennas=(first, second),
                progress=progress,
            )
        packets, *antennas, tones = write_tables(output, tables)
    summary = f"{packets} packets, {antennas[0]}x{antennas[1]} antennas, {tones} tones"
    click.echo(printable(f"wrote {output}: {summary}"), err=True)

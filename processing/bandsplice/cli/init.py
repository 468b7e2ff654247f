"""``bandsplice init``."""

from __future__ import annotations

from pathlib import Path

import click

from bandsplice.cli.options import OUTPUT_FILE, overwrite_option
from bandsplice.io.outputs import check_outputs, replacing
from bandsplice.io.resources import drivers_config
from bandsplice_capture.nics import DEFAULT_NIC, NICS


@click.command()
@click.argument("file", type=OUTPUT_FILE, default="testbed.toml")
@click.option(
    "--nic",
    type=click.Choice(list(NICS), case_sensitive=False),
    default=DEFAULT_NIC,
    show_default=True,
    help="The kind of card.",
)
@click.option("--virtual", is_flag=True, help="Virtual radios, which need no cards or SSH.")
@click.option("--output", "-o", type=OUTPUT_FILE, help="The same as FILE.")
@overwrite_option
def command(file: Path, nic: str, virtual: bool, output: Path | None, overwrite: bool) -> None:
    """Write a commented testbed FILE (default: testbed.toml)."""
    file = output or file
    check_outputs([(file, None)], overwrite=overwrite)
    example = drivers_config() / ("testbed-virtual.toml" if virtual else "testbed.toml")
    text = example.read_text(encoding="utf-8").replace(f'nic = "{DEFAULT_NIC}"', f'nic = "{nic}"')
    with replacing(file) as partial:
        partial.write_text(text, encoding="utf-8")
    first = "Next" if virtual else "Fill in your hosts, then"
    click.echo(f"Wrote {file}. {first}: bandsplice doctor {file}")

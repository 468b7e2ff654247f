"""What the commands that work on a testbed share."""

from __future__ import annotations

import click

from bandsplice.cli.options import INPUT_FILE

testbed_argument = click.argument("file", type=INPUT_FILE, default="testbed.toml")

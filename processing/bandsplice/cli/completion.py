"""``bandsplice completion``."""

from __future__ import annotations

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"], case_sensitive=False))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script that makes Tab complete commands, options and their values in SHELL.

    \b
    bash, in ~/.bashrc:    eval "$(bandsplice completion bash)"
    zsh, in ~/.zshrc:      eval "$(bandsplice completion zsh)"
    fish, in config.fish:  bandsplice completion fish | source
    """
    completion = get_completion_class(shell)
    assert completion is not None
    root = context.find_root().command
    click.echo(completion(root, {}, "bandsplice", "_BANDSPLICE_COMPLETE").source())

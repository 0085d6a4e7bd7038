"""`streamflow completion`."""

from typing import Annotated, Literal

import typer

VARIABLE = "_STREAMFLOW_COMPLETE"
"""The script runs the command with this set, to ask for the words that fit."""


def command(
    shell: Annotated[Literal["bash", "zsh", "fish"], typer.Argument(metavar="SHELL", help="bash, zsh or fish.")],
) -> None:
    """Print the script that makes Tab complete commands and options.

    Add the line for your shell to its file, and open a new terminal:

    \b
    ~/.bashrc:                   eval "$(streamflow completion bash)"
    ~/.zshrc, after compinit:    eval "$(streamflow completion zsh)"
    ~/.config/fish/config.fish:  streamflow completion fish | source
    """
    from typer.completion import get_completion_script

    print(get_completion_script(prog_name="streamflow", complete_var=VARIABLE, shell=shell))

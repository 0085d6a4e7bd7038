"""The `streamflow` command: arguments in, a graph or a library call out, results shown."""

import sys

__all__ = ["main"]


def main(arguments: list[str] | None = None) -> None:
    """Run the command and exit: 0, 2 for bad usage, config or input, 1 for a failure while running."""
    try:
        from streamflow.cli.app import run_command  # in here, so that Ctrl-C during the imports is quiet too

        run_command(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        sys.exit(130)

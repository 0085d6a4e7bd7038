"""The `streamflow` command: arguments in, a graph or a library call out, results shown."""

from streamflow.cli.app import main

__all__ = ["main"]

"""`streamflow inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.show import JsonFlag, show_figures


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")], json: JsonFlag = False
) -> None:
    """Describe a saved model; of a trajectory, its extent and its last model."""
    from streamflow.io.model_file import load_saved
    from streamflow.lti.description import describe, describe_trajectory
    from streamflow.lti.trajectory import Trajectory

    saved = load_saved(model)
    show_figures(describe_trajectory(saved) if isinstance(saved, Trajectory) else describe(saved), json)

"""`streamflow inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.show import JsonFlag, show_figures


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")], json: JsonFlag = False
) -> None:
    """Describe a saved model."""
    from streamflow.io.model_file import load_model
    from streamflow.lti.description import describe

    show_figures(describe(load_model(model)), json)

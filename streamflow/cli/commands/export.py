"""`streamflow export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from streamflow.cli.show import JsonFlag, show_figures


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    format: Annotated[
        Literal["ss", "fir"],
        typer.Option(help="ss: .npz with A, B, C, D and delay. fir: the impulse response as audio, .npy or .txt."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The file to write.")],
    json: JsonFlag = False,
) -> None:
    """Write a model in a form that other tools load."""
    from streamflow.io import exports
    from streamflow.io.atomic import check_output
    from streamflow.io.model_file import load_model

    check_output(out, [model])
    write = {"ss": exports.write_state_space, "fir": exports.write_response}[format]
    show_figures(write(load_model(model), out) | {"wrote": str(out)}, json)

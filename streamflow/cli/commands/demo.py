"""`streamflow demo`."""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli import demos
from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.running.streaming import RunOptions, streaming
from streamflow.errors import InputError, suggest
from streamflow.io.atomic import check_output

_NAMES = [found.name.replace("_", "-") for found in pkgutil.iter_modules(demos.__path__)]

HELP = Layout(
    {
        "Files": ("--out",),
    },
    ignored=NO_AUDIO_DEVICE,
)


@streaming
def command(
    options: RunOptions,
    name: Annotated[
        str,
        typer.Argument(
            metavar="[NAME]", help=f"One of: {', '.join(_NAMES)}.  [default: speaker]", autocompletion=lambda: _NAMES
        ),
    ] = "speaker",
    folder: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for its files.")] = Path(
        "streamflow-demo"
    ),
) -> None:
    """See the main job done, with no hardware and no files."""
    if name not in _NAMES:
        raise InputError(f"there is no demo '{name}'. {suggest(name, _NAMES)}")
    check_output(folder / "output", [])
    folder.mkdir(parents=True, exist_ok=True)
    importlib.import_module(f"{demos.__name__}.{name.replace('-', '_')}").run(folder, options)

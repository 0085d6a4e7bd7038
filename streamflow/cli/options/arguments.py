"""Arguments that several commands share, and the choice between audio and tables."""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.errors import InputError

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
SignalIn = Annotated[str, typer.Argument(metavar="IN", help="An audio file, a table, - or mqtt://host:port/topic.")]
SignalOut = Annotated[str, typer.Option("--out", "-o", metavar="OUT", help="Where to write; of the same kind as IN.")]
HumHz = Annotated[
    float | None, typer.Option(metavar="HZ", help="Leave mains hum of this frequency, 50 or 60, out of the learning.")
]


def both_audio(source: str, sink: str, columns: str | None) -> bool:
    """Whether a command that takes either is given audio. Columns are for tables only."""
    from streamflow.io.audio.reader import is_audio

    audio = "://" not in source and is_audio(source)
    if audio and columns is not None:
        raise InputError(f"{source} is audio, which has no named columns. Pick channels with a select node in a graph.")
    if source.endswith(".npz"):
        raise InputError(f"{source} is not a signal. The model comes first, and then the signal")
    if not audio and "://" not in sink and is_audio(sink):
        raise InputError(f"{source} is taken as a table, so the output must be one too, not {sink}")
    return audio

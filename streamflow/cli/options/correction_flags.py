"""The options that say what a correction aims at, for `correct` and `export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

AreaFlag = Annotated[
    str | None,
    typer.Option(
        "--area",
        metavar="AREA",
        autocompletion=lambda: ["auto", "point", "seat", "sofa"],
        help="Where it must sound right: point (only at the microphone, exactly), seat, sofa, a radius in cm, or auto "
        "(seat in a room, else point).  [default: auto on a device; seat with --system or several places; else point]",
    ),
]
TargetFlag = Annotated[
    Path | None, typer.Option("--target", metavar="FILE", help="Aim at this curve of Hz and dB.  [default: flat]")
]
RoomTiltFlag = Annotated[
    bool, typer.Option("--room-tilt", help="Tilt the target gently down towards the treble, as most listeners like.")
]
MicCalibrationFlag = Annotated[
    Path | None, typer.Option("--mic-calibration", metavar="FILE", help="The microphone's calibration file.")
]
NoMatchFlag = Annotated[
    bool, typer.Option("--no-match", help="For an area: leave the loudspeakers' levels and arrival times as they are.")
]


def aim_keys(
    area: str | None, target: Path | None, room_tilt: bool, mic_calibration: Path | None, no_match: bool
) -> dict[str, Any]:
    """The keys of `inverse_filter`, with None for what is left at its default."""
    return {
        "area": area,
        "target": target,
        "room_tilt": room_tilt or None,
        "mic_calibration": mic_calibration,
        "match_channels": False if no_match else None,
    }

"""The keys that say what a correction aims at, which the nodes that judge it share. Nothing here loads SciPy."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from streamflow.errors import InputError
from streamflow.io.models.curve_file import load_curve
from streamflow.lti.room.area import MAX_RADIUS_CM, Area, parse_area
from streamflow.lti.room.curve import ROOM_TILT, Curve, summed
from streamflow.stages.contract import ParamError, Params, ReadPath


def _area(value: object) -> Area:
    try:
        return parse_area(value)
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None


AreaKey = Annotated[
    Literal["point", "seat", "sofa", "auto"] | Annotated[float, Field(ge=0, le=MAX_RADIUS_CM)], BeforeValidator(_area)
]


class TargetParams(Params):
    target: ReadPath | None = None
    """A file of Hz and dB: the response to aim at, in the place of a flat one."""
    room_tilt: bool = False
    """Add a gentle tilt to the target: level up to 100 Hz, then falling by 0.8 dB an octave."""
    mic_calibration: ReadPath | None = None
    """A file of Hz and dB: the microphone's own response, which is taken out of what it measures."""


def measured_target(params: TargetParams) -> Curve | None:
    """What the microphone should measure once the correction is right. None for flat."""
    curves = [ROOM_TILT] if params.room_tilt else []
    for key in ("target", "mic_calibration"):
        if (path := getattr(params, key)) is not None:
            try:
                curves.append(load_curve(path))
            except InputError as error:
                raise ParamError(key, str(error)) from None
    return summed(*curves)

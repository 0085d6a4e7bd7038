"""The listening area, as users name it. Nothing here loads SciPy."""

from streamflow.errors import InputError, suggest

Area = str | float
"""`point`, `seat`, `sofa`, `auto`, or a radius in centimetres."""

RADII_CM = {"seat": 15.0, "sofa": 60.0}
MAX_RADIUS_CM = 1000.0
POINT_IN_A_ROOM = (
    "this channel is a room, and its exact inverse is right only at the microphone: a head's width away it adds echoes "
    "before and after each note. For listening, use --area seat"
)
_NAMES = ("point", *RADII_CM, "auto")


def parse_area(area: object) -> Area:
    """One of the names, or the radius from a number or from text such as "25cm". A radius of 0 is `point`."""
    text = str(area).strip().lower()
    if text in _NAMES:
        return text
    try:
        radius = float(text.removesuffix("cm").replace(",", "."))
    except ValueError:
        raise InputError(
            f"there is no area '{text:.40}'. {suggest(text[:40], _NAMES)} A radius in cm will do too."
        ) from None
    if not 0 <= radius <= MAX_RADIUS_CM:
        raise InputError(f"an area's radius must be from 0 to {MAX_RADIUS_CM:g} cm; got {radius:g}")
    return radius or "point"


def radius_m(area: Area) -> float:
    """Of any area but `point` and `auto`."""
    return (RADII_CM[area] if isinstance(area, str) else area) / 100

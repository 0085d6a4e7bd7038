"""Levels over frequency: targets, and microphones' responses. Nothing here loads SciPy."""

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError

Curve = Array
"""Rows of Hz and dB, rising in frequency."""

MAX_LEVEL_RANGE_DB = 120.0
ROOM_TILT: Curve = frozen_array([[100, 2.5], [20000, -3.6]], "the room tilt")
"""Level up to 100 Hz, then falling by 0.8 dB an octave: about what a neutral loudspeaker measures in a living room."""


def as_curve(rows: ArrayLike, what: str) -> Curve:
    """The rows sorted by frequency. One at 0 Hz has no place on a logarithmic axis, and is dropped."""
    table = frozen_array(rows, what)
    if table.ndim != 2 or table.shape[1] != 2 or np.iscomplexobj(table):
        raise InputError(f"{what} must be rows of Hz and dB; got shape {table.shape}")
    if np.any(table[:, 0] < 0) or np.count_nonzero(table[:, 0]) < 2:
        raise InputError(f"{what} needs at least two frequencies above 0 Hz, and none below")
    table = table[table[:, 0] > 0]
    if np.ptp(table[:, 1]) > MAX_LEVEL_RANGE_DB:
        raise InputError(f"{what} spans {np.ptp(table[:, 1]):.0f} dB, over the limit of {MAX_LEVEL_RANGE_DB:g}")
    return table[np.argsort(table[:, 0], kind="stable")]


def level_db(curve: Curve | None, hz: Array) -> Array:
    """The curve at these frequencies: straight over log frequency between its rows, and level beyond its ends."""
    if curve is None:
        return np.zeros(len(hz))
    return np.interp(np.log(np.maximum(hz, curve[0, 0])), np.log(curve[:, 0]), curve[:, 1])


def summed(*curves: Curve | None) -> Curve | None:
    """The sum of the curves that are given, less its mean: only the shape counts.

    A target plus the microphone's own response is what that microphone should measure.
    """
    given = [curve for curve in curves if curve is not None]
    if not given:
        return None
    hz = np.unique(np.concatenate([curve[:, 0] for curve in given]))
    total = np.sum([level_db(curve, hz) for curve in given], axis=0)
    return np.column_stack([hz, total - total.mean()])

"""The array type used in annotations, and the check that arguments pass on the way in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamflow.errors import InputError

__all__ = ["Array"]

Array = NDArray[Any]


def frozen_array(value: ArrayLike, name: str) -> Array:
    """A finite, read-only, C-ordered float64 or complex128 array. One that is all of those already is shared."""
    try:
        array = np.asarray(value)
        kind = np.complex128 if np.iscomplexobj(array) else np.float64
        if array.flags.writeable or array.dtype != kind or not array.flags.c_contiguous:
            array = np.array(array, dtype=kind, order="C")
            array.flags.writeable = False
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds values that are not finite")
    return array


def with_rows(filled: Array, rows: int) -> Array:
    """A copy with zeros added at its end, up to so many rows."""
    whole = np.zeros((rows, *filled.shape[1:]), filled.dtype)
    whole[: len(filled)] = filled
    return whole

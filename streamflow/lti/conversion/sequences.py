"""Systems written as SciPy's functions return them: tuples, and arrays of sections or of taps."""

from typing import Any

import numpy as np

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.conversion.factors import from_roots, from_sos
from streamflow.lti.conversion.objects import as_continuous, continuous_from_roots, rate_of
from streamflow.lti.conversion.polynomials import direct_form, from_fractions, from_polynomials
from streamflow.lti.systems import Fir, StateSpace, System

_MOST_DOUBTFUL_ROWS = 32  # a longer array of six columns is a response, unless every a0 is 1


def sequence_system(given: Any, continuous: bool) -> ChannelModel | ContinuousSystem:
    """With `continuous`, polynomials and roots are in s."""
    axes = _axes_of_parts(given)
    if axes is None:
        if continuous:
            raise InputError("a continuous-time system must be given as (A, B, C, D), (b, a) or (z, p, k)")
        return ChannelModel(array_system(frozen_array(given, "the response")))
    parts, rate = list(given), None
    if axes in ((2, 1, 0), (1, 1, 0, 0), (2, 2, 2, 2, 0)):  # the last is the sampling time, as from cont2discrete
        if continuous:
            raise InputError("the system has a sampling time, so it is not continuous-time")
        rate = rate_of(parts.pop())
    if len(parts) == 2 and (continuous or len(given) == 3):
        entries = [[(numerator, parts[1])] for numerator in np.atleast_2d(parts[0])]
        made: System = from_fractions(entries, direct_form) if continuous else from_fractions(entries)
    elif len(parts) == 2:
        made = from_polynomials(*parts)
    elif len(parts) == 3 and axes[0] < 2:
        if len(given) == 3 and not continuous:
            _ask_if_polynomials(*parts)
        made = (continuous_from_roots if continuous else from_roots)(*parts)
    elif len(parts) in (3, 4) and axes[0] == 2:
        made = StateSpace(*parts)
    else:
        raise InputError(f"these {len(given)} parts are none of (b, a), (z, p, k) and (A, B, C, D)")
    return as_continuous(made.to_state_space()) if continuous else ChannelModel(made, rate=rate)


def _axes_of_parts(given: Any) -> tuple[int, ...] | None:
    """How many axes each part of a tuple has, or None for what is one array: numbers, or a list of like rows."""
    if not isinstance(given, tuple | list) or not 2 <= len(given) <= 5:
        return None
    try:
        shapes = [np.shape(part) for part in given]
    except ValueError as error:
        raise InputError(f"the system is not made of arrays of numbers: {error}") from None
    if len(set(shapes)) == 1:
        rows = len(shapes[0]) == 1 and len(given) > 2
        matrices = len(shapes[0]) == 2 and (len(given) not in (3, 4) or shapes[0][0] != shapes[0][1])
        if isinstance(given, list) or not shapes[0] or rows or matrices:
            return None
    return tuple(map(len, shapes))


def _ask_if_polynomials(first: Any, second: Any, last: Any) -> None:
    real = all(np.isrealobj(part) for part in (first, second, last))
    if real and np.size(second) > 1 and np.ravel(second)[0] == 1 and np.all(np.greater(last, 0)):
        raise InputError(
            "this could be (z, p, k) with a pole at 1, or (num, den, dt). "
            "Say which: scipy.signal.dlti(z, p, k) or scipy.signal.dlti(num, den, dt=dt)"
        )


def are_sections(array: Array) -> bool:
    """Whether it has six columns and every a0 is 1, as no response has."""
    return bool(array.ndim == 2 and array.shape[1] == 6 and len(array) and np.all(array[:, 3] == 1))


def array_system(array: Array) -> System:
    """Second-order sections or a response."""
    if are_sections(array):
        return from_sos(array)
    if array.ndim == 2 and len(array) == 2 <= array.shape[1] and array[1, 0] == 1:
        raise InputError(
            "this array could be the b and a of a filter, or a response of two taps. "
            "Say which: the tuple (b, a), or streamflow.lti.Fir(taps)"
        )
    if _could_be_sections(array):
        raise InputError(
            "this array could be second-order sections or a response. "
            "Say which: streamflow.lti.forms.from_sos(sos) or streamflow.lti.Fir(taps)"
        )
    return Fir(array)


def _could_be_sections(array: Array) -> bool:
    """Whether each row would be a stable section. One flat row needs a0 = 1 and feedback as well."""
    if array.ndim not in (1, 2) or array.shape[-1] != 6 or not 0 < array.size <= 6 * _MOST_DOUBTFUL_ROWS:
        return False
    rows = np.atleast_2d(array)
    a0, a1, a2 = rows[:, 3:].real.T
    stable = np.isrealobj(array) and np.all((np.abs(a2) < a0) & (np.abs(a1) < a0 + a2) & rows[:, :3].any(axis=1))
    return bool(stable and (array.ndim == 2 or (a0[0] == 1 and array[4:].any())))

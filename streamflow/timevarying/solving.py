"""Square systems: equations and determinants, each with an estimate of how far it can be trusted."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.elimination import solve_by_elimination
from streamflow.timevarying.operators import checked_signal
from streamflow.timevarying.ranks import ROUNDING, SINGULAR, WARNED_ERROR, noise, peaks, size_estimate
from streamflow.timevarying.scaling import Scales, scaled, system_scales
from streamflow.timevarying.sparse import as_time_varying
from streamflow.timevarying.stretches import solve_in_stretches
from streamflow.timevarying.system import TimeVaryingSystem, parts, truncation_of

_PROBES = 2
_EASY = 1e5  # a condition number at which scaling has too little to gain
_TRUSTED = 1e9  # and one that needs no closer look, as its error is under the warned one
_NO_DIGIT = 0.1  # a relative error
_MAX_REFINEMENTS = 6
_SINGULAR_MESSAGE = (
    "the system is singular to working precision: use least_squares. A channel with a zero outside the unit circle "
    "is so when its output is cut off with its input"
)


def solve(system: TimeVaryingSystem, signal: ArrayLike) -> Array:
    """The u with `T u = signal`, for a square T. Rows and columns may differ in scale.

    Raises InputError if T is singular to working precision, and warns if u may be off by over 1e-6 of its size.
    """
    system = square_system(system, "solve", "use least_squares")
    signal = checked_signal(signal, system.shape[0], "outputs")
    columns = signal if signal.ndim == 2 else signal[:, None]
    if eliminated := solve_by_elimination(system, columns):
        return eliminated.solution.reshape(signal.shape)
    attempt = conditioned_solution(system, columns)
    solution, error = attempt.solution, 0.0
    if attempt.scales is not None or attempt.condition > _TRUSTED:
        solution, error = _refined(attempt)
        if not error < _NO_DIGIT:
            raise InputError(_SINGULAR_MESSAGE)
    warn_if_inaccurate(error, attempt.truncation_error, "solution")
    return np.ascontiguousarray(solution[:, :-_PROBES]).reshape(signal.shape)


def log_determinant(system: TimeVaryingSystem) -> float:
    """`log |det T|` for a square T, as the second result of `numpy.linalg.slogdet`.

    Raises InputError if T is singular to working precision, and warns if it is nearly so.
    """
    system = square_system(system, "a determinant", "there is none")
    causal, nothing = parts(system)[0], np.zeros((system.shape[0], 0))
    is_triangular = system.is_causal or not system.orders[1:-1].any()
    if is_triangular and np.array_equal(causal.d.rows, causal.d.columns):
        if np.isinf(total := causal.d.log_determinant()):
            raise InputError("the system is singular: a block on its diagonal is")
        return total
    if eliminated := solve_by_elimination(system, nothing):
        return float(np.log(np.abs(eliminated.pivots)).sum())
    attempt = conditioned_solution(system, nothing)
    warn_if_inaccurate(ROUNDING * attempt.condition, attempt.truncation_error, "determinant")
    scaling = sum(float(np.log(side).sum()) for side in attempt.scales or ())
    return sum(pivots.log_determinant() for pivots in attempt.pivots) - scaling


def square_system(system: TimeVaryingSystem, purpose: str, advice: str) -> TimeVaryingSystem:
    system = as_time_varying(system)
    rows, columns = system.shape
    if rows != columns:
        raise InputError(f"{purpose} needs a square system, and this one is {rows} x {columns}: {advice}")
    return system


def warn_if_inaccurate(rounding_error: float, truncation_error: float, what: str) -> None:
    if rounding_error > WARNED_ERROR:
        message = f"rounding may change the {what} by {max(rounding_error, truncation_error):.0e} of its size"
    elif truncation_error > WARNED_ERROR:
        message = (
            f"what from_dense dropped may change the {what} by {truncation_error:.0e} of its size. "
            "Give it a smaller tolerance"
        )
    else:
        return
    warnings.warn(f"the system is nearly singular: {message}", StreamflowWarning, stacklevel=3)


class Attempt(NamedTuple):
    """A solution by QR of the `system`, which is the given one times `scales` if there are any."""

    system: TimeVaryingSystem
    scales: Scales | None
    columns: Array
    """The right-hand sides of that system, and then the probes."""
    solution: Array
    """For all of those, in the given system's units."""
    pivots: list[Diagonal]
    condition: float
    """Of that system, with the Frobenius norm for its inverse."""
    truncation_error: float
    """The relative error that `from_dense` may have caused."""


def conditioned_solution(system: TimeVaryingSystem, columns: Array) -> Attempt:
    """Equilibrates the system unless it is well conditioned as it is. Refuses one that is singular either way."""
    size = size_estimate(system)  # which refuses what cannot be factored at all
    try:
        plain = _attempt(system, size, None, columns)
    except InputError:
        if (scales := system_scales(system)) is None:
            raise
        return _attempt(system, size, scales, columns)
    if plain.condition <= _EASY or (scales := system_scales(system)) is None:
        return plain
    return _attempt(system, size, scales, columns)


def _attempt(system: TimeVaryingSystem, size: float, scales: Scales | None, columns: Array) -> Attempt:
    if scales is not None:
        system, columns = scaled(system, scales), scales.rows[:, None] * columns
        size = size_estimate(system)
    columns = np.hstack([columns, noise(len(columns), _PROBES)])
    solution, pivots = solve_in_stretches(system, columns, SINGULAR * size)
    if not np.all(SINGULAR * size * peaks(solution) <= peaks(columns)):
        raise InputError(_SINGULAR_MESSAGE)
    condition = size * float(np.linalg.norm(solution[:, -_PROBES:])) / np.sqrt(_PROBES)
    truncation_error = truncation_of(system) * size * float(peaks(solution[:, -_PROBES:]).max())
    if scales is not None:
        solution *= scales.columns[:, None]
    return Attempt(system, scales, columns, solution, pivots, condition, truncation_error)


def _refined(attempt: Attempt) -> tuple[Array, float]:
    """Iterative refinement, and then LAPACK's bound |T^-1| (|residual| + rounding |T| |u|) on the relative error.

    One row of the inverse stands for all: the one in which the last correction was largest.
    """
    system, columns = attempt.system, attempt.columns
    units = np.ones((len(columns), 1)) if attempt.scales is None else attempt.scales.columns[:, None]
    solution, change = attempt.solution / units, np.inf

    def relative(errors: Array) -> float:
        return float(np.max(errors / np.maximum(peaks(units * solution), 1e-300)))

    for _ in range(_MAX_REFINEMENTS):
        correction = solve_in_stretches(system, columns - system @ solution, 0.0).solution
        solution = solution + correction
        previous, change = change, relative(peaks(units * correction))
        if not 10 * ROUNDING < change < previous / 2:
            break
    worst = np.argmax(units * (np.abs(correction) + ROUNDING * np.abs(solution)), axis=0)
    picks = units * (np.arange(len(columns))[:, None] == worst)
    rows = solve_in_stretches(system.adjoint(), picks, 0.0).solution
    signs = np.sign(noise(len(columns), 2))  # under which the terms of T u do not cancel
    terms = sum(np.abs(system @ (solution * signs[:, [k]])) for k in range(2))
    slack = np.abs(columns - system @ solution) + ROUNDING * terms
    return units * solution, max(change, relative(np.sum(np.abs(rows) * slack, axis=0)))

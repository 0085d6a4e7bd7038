"""Gaussian elimination without pivoting, for long real systems with one number a step and few states.

It takes a small fraction of the time of the orthogonal factorization, and is as accurate if the matrix is positive
definite or diagonally dominant. The pivots, the residual and the response to a probe tell whether it was.
"""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying import elimination
from streamflow.timevarying.ranks import WARNED_ERROR
from streamflow.timevarying.system import TimeVaryingSystem, parts, truncation_of

MIN_STEPS = 2048  # a shorter system takes milliseconds anyway, and is not worth a kernel compiled for its order
MAX_STATES = 8  # each way; the kernels' loops are unrolled
_RESIDUAL = 1e-14  # of the largest term in the equations, each divided by its diagonal entry


class Eliminated(NamedTuple):
    solution: Array
    pivots: Array


def solve_by_elimination(system: TimeVaryingSystem, columns: Array) -> Eliminated | None:
    """None if the system is not of this kind, or if the result cannot be trusted."""
    causal, anticausal = parts(system)
    steps, d = system.steps, causal.d
    if steps < MIN_STEPS or system.dtype != float or not (np.all(d.rows == 1) and np.all(d.columns == 1)):
        return None
    states = max(1, *(int(sizes.max()) for part in (causal, anticausal) for sizes in (part.a.rows, part.a.columns)))
    if states > MAX_STATES:
        return None
    width = (0,) * states
    lower, upper = (tuple(matrix.packed(float) for matrix in part.matrices[:3]) for part in (causal, anticausal))
    diagonal, pivots, gains = d.data[d.offsets], np.empty(steps), np.empty((steps, 2, states))
    if not elimination.factor(width, lower, upper, diagonal, pivots, gains):
        return None
    given = np.ascontiguousarray(columns).view(float) if columns.size else np.zeros((steps, 1))
    solutions, work = np.empty((given.shape[1], steps)), np.empty((steps, 2))
    for column, solution in zip(given.T, solutions, strict=True):
        solution[:] = column
        residual, gain = elimination.substitute(width, lower, upper, diagonal, pivots, gains, solution, work)
        if not (residual <= _RESIDUAL and gain * max(_RESIDUAL, truncation_of(system)) <= WARNED_ERROR):
            return None
    return Eliminated(np.ascontiguousarray(solutions.T).view(columns.dtype)[:, : columns.shape[1]], pivots)

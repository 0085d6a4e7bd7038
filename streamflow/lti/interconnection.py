"""Systems joined in series or in parallel, and their realization matrices."""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.systems import MAX_SHIFT_STATES, Fir, StateSpace, System


def realization_matrix(system: StateSpace) -> Array:
    """`[[a, b], [c, d]]`."""
    return np.block([[system.a, system.b], [system.c, system.d]])


def from_realization_matrix(matrix: Array, order: int) -> StateSpace:
    return StateSpace(matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:])


def in_series(systems: Sequence[StateSpace]) -> StateSpace:
    """The signal passes through the first system, then the second, and so on. The states are in that order too."""
    n, m = sum(system.order for system in systems), systems[0].inputs
    kind = float if all(system.is_real for system in systems) else complex
    states, passed, k = np.zeros((n, n + m), kind), np.eye(m, n + m, n), 0
    for system in systems:
        own = slice(k, k + system.order)
        states[own], passed = system.b @ passed, (system.d @ passed).astype(kind)
        states[own, own], passed[:, own] = system.a, system.c
        k += system.order
    return from_realization_matrix(np.vstack([states, passed]), n)


def in_parallel(systems: Sequence[StateSpace]) -> StateSpace:
    """The sum of systems with the same inputs and outputs. The states are in the order of the systems."""
    n, k = sum(system.order for system in systems), 0
    a = np.zeros((n, n), np.result_type(*(system.a for system in systems)))
    for system in systems:
        a[k : k + system.order, k : k + system.order] = system.a
        k += system.order
    b, c = np.vstack([system.b for system in systems]), np.hstack([system.c for system in systems])
    return StateSpace(a, b, c, sum(system.d for system in systems))


def delayed(system: System, frames: int) -> System:
    """The system after a delay, which becomes leading taps of a response, or states."""
    if not frames:
        return system
    if isinstance(system, Fir):
        return Fir(np.pad(system.taps, ((frames, 0), (0, 0), (0, 0))))
    m = system.inputs
    n = frames * m
    if n > MAX_SHIFT_STATES:
        raise InputError(
            f"a delay of {frames} samples needs {n} states, over the limit of {MAX_SHIFT_STATES}: "
            "convert model.system, and apply model.delay apart"
        )
    return in_series([StateSpace(np.eye(n, k=-m), np.eye(n, m), np.eye(m, n, n - m)), system])

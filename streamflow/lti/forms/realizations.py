"""Small operations on realizations that the forms share."""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.systems import StateSpace, System, as_system

MAX_ORDER = 1024
"""Conversions take a time that grows with the cube of the order."""


def bounded_state_space(system: System) -> StateSpace:
    """The system in state space, unless it is too large to convert."""
    system = as_system(system)
    if system.order > MAX_ORDER:
        raise InputError(f"the system has {system.order} states, over the limit of {MAX_ORDER}: reduce it first")
    return system.to_state_space()


def realization_matrix(system: StateSpace) -> Array:
    """`[[a, b], [c, d]]`."""
    return np.block([[system.a, system.b], [system.c, system.d]])


def from_realization_matrix(matrix: Array, order: int) -> StateSpace:
    return StateSpace(matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:])


def unitary_completion(rows: Array) -> Array:
    """A unitary matrix that starts with these orthonormal rows."""
    return np.vstack([rows, np.linalg.qr(rows.conj().T, "complete")[0][:, len(rows) :].conj().T])


def unitarity_error(matrix: Array) -> float:
    return float(np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max(initial=0))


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


def from_fractions(entries: list[list[tuple[Array, Array]]]) -> StateSpace:
    """A matrix of (numerator, denominator) in falling powers of z. A column's equal denominators share their states."""
    p, m = len(entries), len(entries[0])
    blocks: dict[tuple[int, tuple[complex, ...]], Array] = {}  # (input, monic denominator): numerators
    for i, j in np.ndindex(p, m):
        b, a = (np.trim_zeros(np.atleast_1d(each), "f") for each in entries[i][j])
        if len(b) > len(a):
            raise InputError("the system is not causal: a numerator has a higher degree than its denominator")
        blocks.setdefault((j, tuple(a / a[0])), np.zeros((p, len(a)), complex))[i, len(a) - len(b) :] = b / a[0]
    n = sum(len(a) - 1 for _, a in blocks)
    r, k = np.zeros((n + p, n + m), complex), 0
    for (j, denominator), numerators in blocks.items():
        own = slice(k, k + len(denominator) - 1)
        r[n:, n + j] += numerators[:, 0]
        if len(denominator) > 1:
            r[own, own] = np.eye(len(denominator) - 1, k=-1)
            r[k, own], r[k, n + j] = np.negative(denominator[1:]), 1
            r[n:, own] = numerators[:, 1:] - np.outer(numerators[:, 0], denominator[1:])
        k = own.stop
    r = r if r.imag.any() else r.real
    return from_realization_matrix(r, n)


def telling_frequencies(poles: Array) -> Array:
    """Frequencies from 0 to pi at which a response shows all it does: spread evenly, by octaves, and on each pole."""
    angles, widths = np.abs(np.angle(poles)), np.abs(1 - np.abs(poles))
    omega = np.concatenate([(np.arange(256) + 0.5) * np.pi / 256, np.geomspace(1e-4, 0.1, 64), angles + widths / 2])
    omega = np.unique(omega[omega < np.pi])
    return omega[np.abs(np.exp(1j * omega)[:, None] - poles).min(axis=1, initial=1) > 1e-9]

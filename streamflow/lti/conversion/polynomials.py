"""Well-conditioned realizations of filters that come as ratios of polynomials."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti.conversion.factors import from_roots
from streamflow.lti.conversion.schur_recursion import UnstableDenominator, lattice_system, schur_recursion
from streamflow.lti.interconnection import in_parallel
from streamflow.lti.systems import MAX_SHIFT_STATES, Fir, StateSpace, System

Fractions = Sequence[Sequence[tuple[ArrayLike, ArrayLike]]]
"""A matrix (outputs, inputs) of (numerator, denominator), in falling powers of z or s."""

_SENSITIVE = 1e-3  # the relative change of the response, from rounding the coefficients, that is worth a warning
_MOST_ROOTS = 64  # beyond this order a cascade of computed roots is no more accurate than the direct form
_NEAREST_END = 1e-4  # radians from 0 and from pi, so that an integrator does not count as sensitive


def from_polynomials(b: ArrayLike, a: ArrayLike) -> System:
    """`(b[0] + b[1] / z + ...) / (a[0] + a[1] / z + ...)`, as `lfilter` reads them. `b` may have a row an output."""
    b, a = np.atleast_2d(frozen_array(b, "b")), np.atleast_1d(frozen_array(a, "a"))
    if b.ndim != 2 or a.ndim != 1 or not b.size or not a[:1].any():
        raise InputError("b and a must be lists of coefficients, and a[0] must not be zero")
    if not a[1:].any():
        return Fir(b.T / a[0])
    size = max(b.shape[1], len(a))
    return _column(np.pad(b, ((0, 0), (0, size - b.shape[1]))), np.pad(a, (0, size - len(a))))


def _column(numerators: Array, denominator: Array) -> StateSpace:
    """One input's outputs: a lattice if they are stable, and otherwise sections, or for many roots the direct form."""
    order = len(denominator) - 1
    if order > MAX_SHIFT_STATES:
        raise InputError(f"the polynomials have order {order}, over the limit of {MAX_SHIFT_STATES}")
    _warn_if_sensitive(denominator)
    try:
        return lattice_system(schur_recursion(numerators, denominator))
    except UnstableDenominator:
        if len(numerators) > 1 or order > _MOST_ROOTS or not numerators.any():
            return direct_form(numerators, denominator)
        numerator = np.trim_zeros(numerators[0], "f")
        return from_roots(np.roots(numerator), np.roots(denominator), numerator[0] / denominator[0])


def _warn_if_sensitive(denominator: Array) -> None:
    ends = np.geomspace(_NEAREST_END, 0.1, 64)
    omega = np.concatenate([ends, np.arange(0.1, np.pi - 0.1, 1e-3), np.pi - ends])
    least = np.abs(np.polyval(denominator, np.exp(1j * np.r_[omega, -omega]))).min()
    rounding = np.finfo(float).eps / 2 * np.linalg.norm(denominator)
    if rounding > _SENSITIVE * least:
        warnings.warn(
            f"the poles of this denominator of order {len(denominator) - 1} crowd so closely that the rounding of its "
            f"coefficients can change the response by {rounding / max(least, rounding):.1%} or make it unstable: "
            "give second-order sections (output='sos') or zeros and poles",
            StreamflowWarning,
            stacklevel=2,
        )


def direct_form(numerators: Array, denominator: Array) -> StateSpace:
    """The controller canonical form, whose `a` is the companion matrix."""
    numerators, denominator, n = numerators / denominator[0], denominator / denominator[0], len(denominator) - 1
    a = np.eye(n, k=-1, dtype=denominator.dtype)
    a[:1] = -denominator[1:]
    c = numerators[:, 1:] - np.outer(numerators[:, 0], denominator[1:])
    return StateSpace(a, np.eye(n, 1), c, numerators[:, :1])


def from_fractions(entries: Fractions, realize: Callable[[Array, Array], StateSpace] = _column) -> StateSpace:
    """The system of a matrix of fractions. A column's equal denominators share their states."""
    p, m = len(entries), len(entries[0])
    shared: dict[tuple[int, tuple[complex, ...]], tuple[Array, Array]] = {}  # by input and monic denominator
    for i, j in np.ndindex(p, m):
        b, a = (np.trim_zeros(np.atleast_1d(frozen_array(each, "a polynomial")), "f") for each in entries[i][j])
        if not len(a):
            raise InputError("a denominator is zero")
        if len(b) > len(a):
            raise InputError("the system is not causal: a numerator has a higher degree than its denominator")
        numerators, first = shared.setdefault((j, tuple(a / a[0])), (np.zeros((p, len(a)), complex), a))
        numerators[i, len(a) - len(b) :] = b * (first[0] / a[0])
    parts = []
    for (j, _), (numerators, denominator) in shared.items():
        fed = numerators.any(axis=1) if numerators.any() else np.arange(p) == 0
        part = realize(numerators[fed] if numerators.imag.any() else numerators[fed].real, denominator)
        source, sinks = np.eye(m)[[j]], np.eye(p)[:, fed]
        parts.append(StateSpace(part.a, part.b @ source, sinks @ part.c, sinks @ part.d @ source))
    return in_parallel(parts)


def without_companion(system: StateSpace) -> StateSpace:
    """A system in the direct form of `tf2ss`, or in its transpose, realized anew. Any other comes back as it is."""
    if system.order > 2 and _is_direct_form(system.a, system.b):
        return _realized_anew(system.a, system.c * system.b[0, 0], system.d)
    if system.order > 2 and _is_direct_form(system.a.T, system.c.T):
        dual = _realized_anew(system.a.T, system.b.T * system.c[0, 0], system.d.T)
        return StateSpace(dual.a.T, dual.c.T, dual.b.T, dual.d.T)
    return system


def _is_direct_form(a: Array, b: Array) -> bool:
    fed_at_the_top = b.shape[1] == 1 and not b[1:].any()
    return bool(fed_at_the_top and a[0, 2:].any() and np.array_equal(a[1:], np.eye(len(a) - 1, len(a))))


def _realized_anew(a: Array, c: Array, d: Array) -> StateSpace:
    made = _column(np.pad(c, ((0, 0), (1, 0))), np.r_[1, -a[0]])
    return StateSpace(made.a, made.b, made.c, d)

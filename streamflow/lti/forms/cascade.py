"""Van Dooren and Dewilde, "Minimal cascade factorization of real and complex rational transfer matrices"."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.conversion import SystemLike
from streamflow.lti.conversion.polynomials import without_companion
from streamflow.lti.forms.orderings import Ordering, SchurForm, common_ends, in_given_order, searched_orderings
from streamflow.lti.forms.realizations import (
    bounded_state_space,
    from_realization_matrix,
    in_series,
    realization_matrix,
    unitarity_error,
    unitary_completion,
)
from streamflow.lti.reduction.unstable import minimal_realization
from streamflow.lti.systems import StateSpace

_SHIFTS = (1.0, -1.0, 1.1, -1.1, 1.7, -1.7, 3.1, -3.1, 0.37, -0.37)
_HARMLESS_GROWTH = 1e3
_SEARCH_STEPS = 100


class DoesNotFactor(InputError):
    """No minimal factorization was found whose condition number is within the limit."""


@dataclass(frozen=True, eq=False)
class Cascade:
    """`R = factors[0] factors[1] ... factors[-1]`, so the signal meets the last factor first."""

    factors: tuple[StateSpace, ...]
    condition: float
    """Of the change of coordinates to the cascade. Rounding errors may have grown by as much."""

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(factor.order for factor in self.factors)

    def to_state_space(self) -> StateSpace:
        return in_series(self.factors[::-1])


def factor_cascade(
    system: SystemLike,
    *,
    poles: ArrayLike | None = None,
    zeros: ArrayLike | None = None,
    real: bool = True,
    max_condition: float = 1e4,
    balance: bool = True,
) -> Cascade:
    """Factor a square system, invertible at some z, into small systems whose degrees add up to its own.

    Factors have degree 1. Those of a real system are real, with degree 2 for conjugate pairs, unless `real` is False.
    Neighbours are joined into larger factors until the condition number is at most `max_condition`; if nothing would be
    left of the factorization, this raises `DoesNotFactor`. A lossless system gets lossless factors, with condition 1.

    `poles` and `zeros`, given together, list all of them in the order of the factors; otherwise an order is searched
    for. The work starts from a balanced minimal realization, or with `balance=False` from the one given.
    """
    system = bounded_state_space(system)
    if system.inputs != system.outputs:
        raise InputError(f"only a square system factors; this has {system.inputs} inputs and {system.outputs} outputs")
    if (poles is None) != (zeros is None):
        raise InputError("give the order of both the poles and the zeros, or of neither")
    if not max_condition >= 1:
        raise InputError(f"max_condition must be at least 1; got {max_condition}")
    system = minimal_realization(without_companion(system)) if balance else system
    if not system.order:
        return Cascade((system,), 1.0)
    kind = float if real and system.is_real else complex
    system = from_realization_matrix(realization_matrix(system).astype(kind), system.order)
    pole_form = SchurForm(*linalg.schur(system.a))
    if poles is None and unitarity_error(realization_matrix(system)) < 1e-10:
        return Cascade(_lossless_factors(system, pole_form), 1.0)

    shift, shifted = _with_invertible_d(system)
    zero_form = SchurForm(*linalg.schur((shifted.a - shifted.b @ np.linalg.solve(shifted.d, shifted.c)).conj().T))
    if poles is None:
        orderings = list(searched_orderings(pole_form, zero_form, _SEARCH_STEPS if system.order <= 32 else 1))
    else:
        pole_form = in_given_order(pole_form, np.asarray(poles, complex), "poles")
        zero_form = in_given_order(zero_form, np.asarray(zeros, complex).conj(), "zeros", shift)
        orderings = [Ordering(pole_form, zero_form, common_ends(pole_form, zero_form))]
    joined = (_well_conditioned(ordering, max_condition) for ordering in orderings)
    t, ends, condition = min(joined, key=lambda each: (-len(each[1]), each[2]))
    if len(ends) == 1 and system.order > max(map(len, pole_form.blocks() + zero_form.blocks())):
        tried = "the orders of poles and zeros that were tried" if poles is None else "this order of poles and zeros"
        raise DoesNotFactor(f"the system does not factor in {tried}, with a condition number up to {max_condition:g}")
    factors = _factors(shifted, t, ends)
    return Cascade(tuple(each if shift is None else _unshifted(each, shift) for each in factors), condition)


def _spans(ends: tuple[int, ...]) -> list[slice]:
    return [slice(*span) for span in itertools.pairwise((0, *ends))]


def _lossless_factors(system: StateSpace, form: SchurForm) -> tuple[StateSpace, ...]:
    """Section V: one Schur form serves poles and zeros. Each block column, completed, is a unitary factor."""
    n = system.order
    r = np.block([[form.triangle, form.basis.conj().T @ system.b], [system.c @ form.basis, system.d]])
    factors = []
    for block in form.blocks():
        rows = [*block, *range(n, len(r))]
        last = block[-1] == n - 1
        factor = r[np.ix_(rows, rows)] if last else unitary_completion(r[np.ix_(rows, block)].T).T
        factors.append(from_realization_matrix(factor, len(block)))
        r[rows] = factor.conj().T @ r[rows]
    return tuple(factors)


def _with_invertible_d(system: StateSpace) -> tuple[float | None, StateSpace]:
    """The system as it is or, if its D is nearly singular, in the variable `1 / (shift - z)`, where D is R(shift).

    The states stay the same, and so do the invariant subspaces.
    """

    def growth(each: StateSpace) -> float:
        """By how much inverting D magnifies rounding errors."""
        sizes = linalg.svdvals(each.d)
        dynamic = linalg.norm(each.b, 2) * linalg.norm(each.c, 2) / max(linalg.norm(each.a, 2), 1)
        return max(sizes[0], dynamic) / sizes[-1] if sizes[-1] > 1e-200 else np.inf

    options: list[tuple[float, float | None, StateSpace]] = [(growth(system), None, system)]
    for shift in _SHIFTS if options[0][0] > _HARMLESS_GROWTH else ():
        gap = shift * np.eye(system.order) - system.a
        if (condition := np.linalg.cond(gap)) < 1e8:
            f = np.linalg.inv(gap)
            shifted = StateSpace(f, f @ system.b, system.c @ f, system.d + system.c @ f @ system.b)
            options.append((condition * growth(shifted), shift, shifted))
    best = min(options, key=lambda option: option[0])
    if best[0] > 1e12:
        raise DoesNotFactor("the system does not factor: its transfer matrix is singular, or nearly so, at every z")
    return best[1:]


def _unshifted(factor: StateSpace, shift: float) -> StateSpace:
    gap = np.linalg.inv(factor.a)
    c = factor.c @ gap
    return StateSpace(shift * np.eye(factor.order) - gap, gap @ factor.b, c, factor.d - c @ factor.b)


def _well_conditioned(ordering: Ordering, limit: float) -> tuple[Array, tuple[int, ...], float]:
    """T, the ends of the factors, and cond T, once the joints with the smallest angles (equation 31) are given up."""
    u, v = ordering.poles.basis, ordering.zeros.basis
    q = v.conj().T @ u
    sines = {end: linalg.svdvals(q[:end, :end])[-1] for end in ordering.ends[:-1]}
    kept = sorted((end for end in sines if sines[end] * limit >= 1), key=sines.__getitem__)  # cond T >= 1 / sine
    while True:
        ends = (*sorted(kept), len(q))
        t = v @ _lower_factor(q, ends)
        condition = float(np.linalg.cond(t))
        if condition <= limit * (1 + 1e-12) or not kept:
            return t, ends, condition
        kept.pop(0)


def _lower_factor(q: Array, ends: tuple[int, ...]) -> Array:
    """The lower factor of the block LU decomposition (equation 38), with orthonormal block columns."""
    lower, rest = np.zeros_like(q), q
    for span in _spans(ends):
        size = span.stop - span.start
        lower[span.start :, span] = np.linalg.qr(rest[:, :size])[0]
        rest = rest[size:, size:] - rest[size:, :size] @ np.linalg.solve(rest[:size, :size], rest[:size, size:])
    return lower


def _factors(system: StateSpace, t: Array, ends: tuple[int, ...]) -> list[StateSpace]:
    """Remark 2: the first factor takes D, and the others have the identity."""
    a, b, c = np.linalg.solve(t, system.a @ t), np.linalg.solve(t, system.b), system.c @ t
    first, *others = _spans(ends)
    inner, eye = np.linalg.solve(system.d, c), np.eye(system.inputs)
    head = StateSpace(a[first, first], b[first], c[:, first], system.d)
    return [head, *(StateSpace(a[span, span], b[span], inner[:, span], eye) for span in others)]

"""The lossless factorizations, which do for a system what QR does for a matrix.

Van der Veen, "Time-varying lossless systems and the inversion of large structured matrices", sections 3.4 to 3.6.
"""

import warnings
from dataclasses import replace

import numpy as np

from streamflow.errors import StreamflowWarning
from streamflow.timevarying.diagonal import Diagonal, assemble
from streamflow.timevarying.operators import Factor
from streamflow.timevarying.ranks import (
    RANK_TOLERANCE,
    SINGULAR,
    checked_tolerance,
    decided_inverse,
    gain_of,
    size_estimate,
)
from streamflow.timevarying.realization import (
    InnerOuter,
    Realization,
    inner_outer_sweep,
    outer_sweep,
    output_normal_sweep,
)
from streamflow.timevarying.system import TimeVaryingSystem, causal_realization, parts, system_of

_NO_SPARE_INPUT = 0.1  # a spare input has a response of at least 1, and the others have rounding


def inner_coprime(system: TimeVaryingSystem) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(Q, R) with `T = Q.adjoint() @ R`, where Q is causal and unitary and R is causal.

    Q has as many states as T has observable anticausal ones. Its outputs are spread differently over the steps.
    """
    q, rest = coprime_unitary(system)
    return system_of(q), system_of(coprime_rest(q, rest, parts(system)[0]))


def made_causal(system: TimeVaryingSystem) -> tuple[list[Factor], Realization]:
    """The Q of `inner_coprime`, unless it is not needed, and Q T."""
    if system.is_causal:
        return [], parts(system)[0]
    q, r = inner_coprime(system)
    return [Factor(parts(q)[0])], parts(r)[0]


def coprime_unitary(system: TimeVaryingSystem) -> tuple[Realization, Diagonal]:
    """The Q of `inner_coprime`, and what `coprime_rest` needs of the anticausal part."""
    causal, anticausal = parts(system)
    normal = output_normal_sweep(replace(anticausal, d=causal.d))
    return normal.complement.adjoint(), normal.rest


def coprime_rest(q: Realization, rest: Diagonal, causal: Realization) -> Realization:
    """The R of `inner_coprime`. Each step stands by itself, so any stretch of the steps will do."""
    b, d = rest.split_rows(q.a.rows)
    a = assemble([[q.a, (q.b, causal.c)], [None, causal.a]])
    return Realization(a, assemble([[b], [causal.b]]), assemble([[q.c, (q.d, causal.c)]]), d)


def inner_outer(
    system: TimeVaryingSystem, tolerance: float = RANK_TOLERANCE
) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(U, To) with `T = U @ To` for a causal T: U is causal with orthonormal columns, To has a causal right inverse.

    The recursion runs backward. A response under `tolerance`, relative to the size of T, counts as none. If those
    decisions leave To singular, there is a StreamflowWarning.
    """
    factors = _checked_factors(system, causal_realization(system, "inner_outer"), tolerance)
    return system_of(factors.inner), system_of(factors.outer)


def outer_inner(
    system: TimeVaryingSystem, tolerance: float = RANK_TOLERANCE
) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(To, V) with `T = To @ V` for a causal T: V is causal with orthonormal rows, To has a causal left inverse.

    The recursion runs forward: it is the square-root Kalman filter. Ranks are treated as by `inner_outer`.
    """
    factors = _checked_factors(system, causal_realization(system, "outer_inner").adjoint(), tolerance)
    return system_of(factors.outer.adjoint()), system_of(factors.inner.adjoint())


def outer_inverse(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The causal inverse with the same states: `(A - B D^-1 C, B D^-1, -D^-1 C, D^-1)` if every D is square.

    If every D has full column rank it is a left inverse; if full row rank, a right inverse. The spare outputs or inputs
    then keep it bounded. Unless the system is outer, as it is not with a zero outside the unit circle, it grows.
    """
    part = causal_realization(system, "outer_inverse")
    if np.any(part.d.rows > part.d.columns):
        return system_of(feedback_inverse(part.adjoint()).adjoint())
    return system_of(feedback_inverse(part))


def feedback_inverse(part: Realization) -> Realization:
    """`D^+` alone can be unstable, so spare inputs get the state feedback that makes the input's energy least."""
    a, b, c, d = part.matrices
    inverse = d.inverse()
    gain = inverse @ c * -1.0
    if np.any(d.rows < d.columns):
        spare = Diagonal.scalars(1.0, d.columns) + inverse @ d * -1.0  # projects on the kernel of D
        cost = outer_sweep(Realization(a + b @ gain, b @ spare, gain, spare, part.backward), _NO_SPARE_INPUT)
        gain = gain + spare @ cost.d.inverse() @ cost.c * -1.0
    return Realization(assemble([[[a, (b, gain)]]]), b @ inverse, gain, inverse, part.backward)


def _checked_factors(system: TimeVaryingSystem, part: Realization, tolerance: float) -> InnerOuter:
    """The factors of `part`, which is the system or its adjoint, with a warning if the outer one has no inverse."""
    size = size_estimate(system)
    floor = checked_tolerance(tolerance) * size
    factors = inner_outer_sweep(part, floor)
    limit = 1 / max(floor, SINGULAR * size) if size else np.inf
    if gain_of(decided_inverse([], factors), limit) > limit:
        warnings.warn(
            "the system's rank cannot be found step by step: the factors multiply out to it, but the outer one is "
            "singular to within the tolerance and must not be inverted. Use pseudo_inverse",
            StreamflowWarning,
            stacklevel=3,
        )
    return factors

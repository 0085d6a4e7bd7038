"""The lossless factorizations, which do for a system what QR does for a matrix.

Van der Veen, "Time-varying lossless systems and the inversion of large structured matrices", sections 3.4 to 3.6.
"""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import assemble
from streamflow.timevarying.operators import Operator
from streamflow.timevarying.realization import Realization, inner_outer_sweep, output_normal_sweep
from streamflow.timevarying.system import TimeVaryingSystem, causal_realization, parts, system_of

RANK_TOLERANCE = 1e-12


def inner_coprime(system: TimeVaryingSystem) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(Q, R) with `T = Q.adjoint() @ R`, where Q is causal and unitary and R is causal.

    Q has as many states as T has observable anticausal ones. Its outputs are spread differently over the steps.
    """
    causal, anticausal = parts(system)
    normal = output_normal_sweep(replace(anticausal, d=causal.d))
    q = normal.complement.adjoint()
    b, d = normal.rest.split_rows(q.a.rows)
    a = assemble([[q.a, (q.b, causal.c)], [None, causal.a]])
    r = Realization(a, assemble([[b], [causal.b]]), assemble([[q.c, (q.d, causal.c)]]), d)
    return system_of(q), system_of(r)


def inner_outer(
    system: TimeVaryingSystem, tolerance: float = RANK_TOLERANCE
) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(U, To) with `T = U @ To` for a causal T: U is causal with orthonormal columns, To has a causal right inverse.

    The recursion runs backward. A response under `tolerance`, relative to the size of T, counts as none.
    """
    factors = inner_outer_sweep(causal_realization(system, "inner_outer"), rank_floor(system, tolerance))
    return system_of(factors.inner), system_of(factors.outer)


def outer_inner(
    system: TimeVaryingSystem, tolerance: float = RANK_TOLERANCE
) -> tuple[TimeVaryingSystem, TimeVaryingSystem]:
    """(To, V) with `T = To @ V` for a causal T: V is causal with orthonormal rows, To has a causal left inverse.

    The recursion runs forward: it is the square-root Kalman filter.
    """
    factors = inner_outer_sweep(causal_realization(system, "outer_inner").adjoint(), rank_floor(system, tolerance))
    return system_of(factors.outer.adjoint()), system_of(factors.inner.adjoint())


def outer_inverse(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The causal inverse `(A - B D^-1 C, B D^-1, -D^-1 C, D^-1)`, with the same states.

    If every D has full column rank it is a left inverse; if full row rank, a right inverse. It is bounded only as far
    as the system is outer: for a channel with a zero outside the unit circle it grows exponentially.
    """
    a, b, c, d = causal_realization(system, "outer_inverse").matrices
    inverse = d.inverse()
    gain = inverse @ c * -1.0
    return system_of(Realization(assemble([[[a, (b, gain)]]]), b @ inverse, gain, inverse))


def noise_response(operator: Operator) -> Array:
    """The response to a fixed noise of size 1. Its peak is about the length of the longest row of the matrix."""
    probe = np.random.default_rng(0).uniform(-1.0, 1.0, operator.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        return operator @ probe


def size_estimate(system: TimeVaryingSystem) -> float:
    """What tolerances are relative to. Refuses a system whose squares would overflow or underflow."""
    parts(system)
    size = float(np.abs(noise_response(system)).max(initial=0.0))
    if not (size == 0 or 1e-100 < size < 1e100):
        raise InputError(
            f"the system's response has size {size:.3g}, outside 1e-100 to 1e100: it is unstable, or needs scaling"
        )
    return size


def rank_floor(system: TimeVaryingSystem, tolerance: float) -> float:
    return checked_tolerance(tolerance) * size_estimate(system)


def checked_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, int | float | np.floating) or not 0 <= tolerance < 1:
        raise InputError(f"the tolerance is relative, from 0 up to 1; got {tolerance!r}")
    return float(tolerance)

"""Fewer states within a tolerance for each step.

Van der Veen and Dewilde, "Time-varying computational networks", Theorem 2, which is stated there without proof.
With the tolerances scaled to 1 and T output normal, the construction is this:

1. Complete [A; C] to the unitary stages [A Bu; C Du] of an inner system U.
2. With M the reachability Gramian, I - M = X J X* obeys (I - M)' = A (I - M) A* + Bu Bu* - B B*. So there are
   J-unitary stages with [A X, Bu, B] Theta = [X', 0]. J has a minus for each Hankel singular value over 1.
3. Read as a scattering system, Theta maps the input u to a signal w = S u with |S| <= 1, so T + U S is within 1 of T
   in the operator norm. In it the states with a minus run forward, and those with a plus backward.
4. Once the input has stopped, a Schur recursion gives the backward states from the forward ones. The strictly causal
   part of T + U S therefore needs the forward states only, and it has the same Hankel blocks.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import frozen_array
from streamflow.errors import InputError
from streamflow.kernels.varying.lossless import j_lossless_sweep
from streamflow.timevarying.diagonal import Diagonal, assemble, common_type, stein_solution, workspace
from streamflow.timevarying.forms import hankel_singular_values, truncated
from streamflow.timevarying.ranks import checked_tolerance, size_estimate
from streamflow.timevarying.realization import Realization, output_normal_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of

_FINEST = 1e-15  # a tolerance, relative to the size of the system


def hankel_approximation(
    system: TimeVaryingSystem,
    tolerance: ArrayLike | None = None,
    *,
    atol: ArrayLike | None = None,
    rtol: float | None = None,
) -> TimeVaryingSystem:
    """The system Ta with the fewest states such that no Hankel block of `(T - Ta) / atol` has a norm over 1.

    Give one tolerance. `atol` is absolute, in T's units: one number, or one a step, which divides the columns of that
    step's inputs. `rtol` is relative to the largest Hankel singular value. `tolerance` is another name for `atol`,
    although it is relative in every other function.

    Before each step, Ta has as many states as the Hankel block of `T / atol` has singular values over 1. The causal and
    the anticausal part are approximated separately, and the diagonal is kept.
    """
    return _reduced(system, _absolute(system, tolerance, atol, rtol), _hankel_approximant)


def balanced_truncation(
    system: TimeVaryingSystem,
    tolerance: ArrayLike | None = None,
    *,
    atol: ArrayLike | None = None,
    rtol: float | None = None,
) -> TimeVaryingSystem:
    """The same orders as `hankel_approximation`, by dropping the weakest states. The error may exceed the tolerance.

    `atol`, or `tolerance`, is absolute. `rtol` is relative to the largest Hankel singular value.
    """
    return _reduced(system, _absolute(system, tolerance, atol, rtol), lambda part: truncated(part, 1.0))


def _absolute(
    system: TimeVaryingSystem, tolerance: ArrayLike | None, atol: ArrayLike | None, rtol: float | None
) -> ArrayLike:
    given = [value for value in (tolerance, atol, rtol) if value is not None]
    if len(given) != 1:
        raise InputError("give one tolerance: atol, which is absolute, or rtol, which is relative")
    if rtol is None:
        return given[0]
    causal, anticausal = parts(system)
    largest = max(hankel_singular_values(system_of(part)).max(initial=0.0) for part in (causal, anticausal.adjoint()))
    return float(max(checked_tolerance(rtol) * largest, _FINEST * size_estimate(system), 1e-200))


def _reduced(
    system: TimeVaryingSystem, tolerance: ArrayLike, reduce: Callable[[Realization], Realization]
) -> TimeVaryingSystem:
    least, gamma = max(_FINEST * size_estimate(system), 1e-200), frozen_array(tolerance, "the tolerance")
    if np.iscomplexobj(gamma) or gamma.shape not in ((), (system.steps,)) or gamma.min() < least:
        raise InputError(
            f"the tolerance must be one number, or {system.steps} of them, one a step; for this system, "
            f"rounding allows none under {least:.2g}"
        )
    shrink, restore = Diagonal.scalars(1 / gamma, system.inputs), Diagonal.scalars(gamma, system.inputs)
    reduced = (reduce(replace(part, b=part.b @ shrink)) for part in parts(system))
    return system_of(*(replace(part, b=part.b @ restore) for part in reduced))


def _hankel_approximant(part: Realization) -> Realization:
    normal, inner, _, _ = output_normal_sweep(part)
    x_forward, x_backward, scattering = _j_lossless_factor(normal, inner.b)
    of_states, rest = scattering.split_columns(x_forward.columns)
    of_inputs, of_future = rest.split_columns(normal.b.columns)
    orders = normal.at_leaving(x_forward).columns
    (a, reflected), b, passed = of_states.split_rows(orders), of_inputs.corner(orders), of_future.split_rows(orders)[1]
    # x+ = S x-, by the Schur recursion S = F21 + F22 S' (I - F12 S')^-1 F11, in which this Theta has F12 = 0.
    f21, f22 = reflected.corner(x_backward.columns), passed.corner(x_backward.columns)
    following = stein_solution(f22, a, f21, not part.backward)
    returned = assemble([[[reflected, (passed @ following, a)]]])  # from x- to (x+, w)
    c = assemble([[[(normal.c, x_forward), (assemble([[(normal.c, x_backward), inner.d]]), returned)]]])
    return Realization(a, b, c, part.d, part.backward)


def _j_lossless_factor(normal: Realization, spare: Diagonal) -> tuple[Diagonal, Diagonal, Diagonal]:
    """X- and X+ for the state that enters each step, and the stages of Theta in scattering form."""
    a, b = normal.a, normal.b
    kind, steps, states = common_type(a, b, spare), len(a), a.rows + a.columns
    factors = Diagonal.unclaimed(steps, a.columns @ a.columns, kind)
    stages = Diagonal.unclaimed(steps, (states + spare.columns) @ (states + b.columns), kind)
    orders, work = np.zeros(steps, np.int64), workspace(4 * normal.extent, kind)
    given = (a.packed(kind), b.packed(kind), spare.packed(kind))
    j_lossless_sweep(*given, normal.backward, factors.packed(kind), stages.packed(kind), orders, work)
    return *factors.adjoint().split_columns(orders), stages.trimmed()

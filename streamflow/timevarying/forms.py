"""Other states for the same system: normal, minimal and triangular forms, and the Hankel singular values."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying import givens, sweeps
from streamflow.timevarying.diagonal import Diagonal, common_type, workspace
from streamflow.timevarying.ranks import RANK_TOLERANCE, checked_tolerance, size_estimate
from streamflow.timevarying.realization import Realization, output_normal_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of

_CANCELLATION = 1e-14  # what rounding leaves of terms that cancel, relative to them


def output_normal_form(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The same matrix with `A* A + C* C = I` at every step. States that reach no output are dropped."""
    return system_of(*(output_normal_sweep(part).system for part in parts(system)))


def input_normal_form(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The same matrix with `A A* + B B* = I` at every step. States that no input reaches are dropped."""
    return system_of(*(output_normal_sweep(part.adjoint()).system.adjoint() for part in parts(system)))


def minimal_form(system: TimeVaryingSystem, tolerance: float = RANK_TOLERANCE) -> TimeVaryingSystem:
    """The same matrix with the fewest states: one for each Hankel singular value over `tolerance` times its size.

    The result is input normal, with its states in the order of those values.
    """
    floor = checked_tolerance(tolerance) * size_estimate(system)
    return system_of(*(truncated(part, floor) for part in parts(system)))


def schur_form(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The same matrix with every A upper triangular, by unitary changes of state: the time-varying QR iteration."""
    return system_of(*(triangular(part)[0] for part in parts(system)))


def hankel_singular_values(system: TimeVaryingSystem) -> Array:
    """Row k holds those of the map from the inputs before step k to the outputs from it on, padded with zeros.

    For the anticausal part, pass the adjoint.
    """
    values = _principal_states(parts(system)[0])[1]
    return np.pad(values, ((0, 1), (0, 0)))


def truncated(part: Realization, floor: float) -> Realization:
    """Only the states whose Hankel singular value is over `floor`, and is more than rounding."""
    ordered, values, rounding = _principal_states(part)
    entering = np.sum(values > max(floor, rounding), axis=1)
    return ordered.leading_states(np.append(0, entering) if part.backward else np.append(entering, 0))


def triangular(part: Realization, basis: Array | None = None) -> tuple[Realization, Array]:
    """With every A upper triangular. `basis` turns the state that enters first; that for the last is returned."""
    a, b, c, _ = part.matrices
    basis = np.eye(part.orders.max()) if basis is None else basis
    kind = np.result_type(common_type(a, b, c), basis)
    upper, lower = Diagonal.zeros(a.rows, a.columns + b.columns, kind), Diagonal.zeros(c.rows, c.columns, kind)
    work = workspace(2 * part.extent, kind)
    work[0, : len(basis), : len(basis)] = basis
    given = (a.packed(kind), b.packed(kind), c.packed(kind))
    givens.schur_sweep(*given, part.backward, upper.packed(kind), lower.packed(kind), work)
    (a, b), last = upper.split_columns(a.columns), a.rows[0 if part.backward else -1]
    return replace(part, a=a, b=b, c=lower), work[0, :last, :last]


def _principal_states(part: Realization) -> tuple[Realization, Array, float]:
    """The input normal form with diagonal observability Gramians, their square roots, and the rounding in those."""
    reached = output_normal_sweep(part.adjoint())
    normal = reached.system.adjoint()
    kind, sizes = common_type(normal.a, normal.c), normal.a.columns
    bases, values = Diagonal.unclaimed(len(sizes), sizes @ sizes, kind), np.zeros((len(sizes), sizes.max()))
    work = workspace(part.extent, kind)
    sweeps.singular_sweep(normal.a.packed(kind), normal.c.packed(kind), part.backward, bases.packed(kind), values, work)
    terms = abs(part.closed().c) @ abs(part.adjoint().at_leaving(reached.factors).transpose())
    return normal.in_bases(bases.trimmed()), values, _CANCELLATION * terms.data.max(initial=0.0)

"""The inner-outer factorization of a time-invariant system: the fixed point of the square-root recursion.

Dewilde and van der Veen, "Inner-outer factorization and the inversion of locally finite systems of equations",
section 4, transposed. The fixed point Y is sought as a cost: |Y x|^2 is the least output energy that a decaying input
leaves from the state x. Each case of the paper takes one thing out of that problem, and no Hamiltonian is formed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError
from streamflow.lti.balancing.square_roots import require_stable
from streamflow.lti.conversion import SystemLike, as_system
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.timevarying.doubling import riccati_doubling, stein_doubling, triangular_factor
from streamflow.timevarying.matrices import MAX_STATES
from streamflow.timevarying.ranks import RANK_TOLERANCE, checked_tolerance

_RADII = (0.0, 0.3, 0.6, 0.8, 0.9, 0.97, 0.99, 0.998)  # of the points of the disc that may be moved to the origin
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_ROUNDING = 1e-14
_NEGLIGIBLE = 1e-12  # a singular value of Y, where the observability Gramian is I
_UNREACHED = 1e-10  # a singular value of the square root of a Gramian, relative to the input
_ACCEPTED = 1e-7  # the residual of the square-root equation, relative to its terms


class StationaryFactors(NamedTuple):
    """T = inner outer, and [inner, complement] has a unitary stage. `y` maps the states of T to theirs."""

    inner: StateSpace
    outer: StateSpace
    complement: StateSpace
    y: Array
    residual: float


def stationary_inner_outer(system: SystemLike, tolerance: float = RANK_TOLERANCE) -> tuple[StateSpace, StateSpace]:
    """(U, To) with `T = U To` for a stable T of any shape and rank: U* U = I on the unit circle, and To has full row
    rank everywhere outside it.

    Zeros outside the circle, and delays, go to U; zeros on it stay in To, which keeps T's A and B. `tolerance`,
    relative to the largest gain, decides the normal rank. Raises RunError if the factors would not be accurate.
    """
    factors = stationary_factors(stable_state_space(system), checked_tolerance(tolerance))
    return factors.inner, factors.outer


def stationary_outer_inner(system: SystemLike, tolerance: float = RANK_TOLERANCE) -> tuple[StateSpace, StateSpace]:
    """(To, V) with `T = To V`: V V* = I on the unit circle, and To has full column rank everywhere outside it."""
    inner, outer = stationary_inner_outer(_transposed(stable_state_space(system)), tolerance)
    return _transposed(outer), _transposed(inner)


def stable_state_space(system: SystemLike) -> StateSpace:
    system = as_system(system)
    if system.order > MAX_STATES:
        raise InputError(f"the system has {system.order} states, over the limit of {MAX_STATES}: reduce it first")
    system = system.to_state_space()
    require_stable(system.poles())
    return system


def stationary_factors(system: StateSpace, tolerance: float) -> StationaryFactors:
    normal, to_normal = _output_normal(system)
    points, rank = _regular_points(normal, tolerance)
    attempts = []
    for point in points:
        attempts.append(_factors_at(normal, _least_cost(_moved_to_origin(normal, point), rank), rank, system.is_real))
        if attempts[-1].residual <= _NEGLIGIBLE:
            break
    factors = min(attempts, key=lambda attempt: attempt.residual)
    if not factors.residual <= _ACCEPTED:
        raise RunError(
            f"the inner-outer factorization is off by {factors.residual:.1e}: the system's zeros or its rank are "
            "too sensitive to rounding. Reduce the system, or give a larger tolerance"
        )
    outer = StateSpace(system.a, system.b, factors.outer.c @ to_normal, factors.outer.d)
    return factors._replace(outer=outer, y=factors.y @ to_normal)


def stationary_step(system: StateSpace, y: Array, directions: Array, rank: int) -> StationaryFactors:
    """The W of [D C; YB YA] = W [Do Co; 0 Y; 0 0], for a fixed point Y. Y @ directions is diagonal and falls."""
    of_inputs, of_states = np.vstack([system.d, y @ system.b]), np.vstack([system.c, y @ system.a])
    left, values, right = np.linalg.svd(of_inputs, full_matrices=False)
    reached = left[:, :rank] @ _unitary_factor(values[:rank, None] * right[:rank])
    w = _unitary_factor(np.hstack([reached, of_states @ directions]))
    first, second, spare = np.split(w, [rank, rank + len(y)], axis=1)
    outer, p = StateSpace(system.a, system.b, first.conj().T @ of_states, first.conj().T @ of_inputs), system.outputs
    errors = (of_inputs - first @ outer.d, of_inputs), (of_states - first @ outer.c - second @ y, of_states)
    residual = max(float(np.linalg.norm(error) / (np.linalg.norm(whole) or 1.0)) for error, whole in errors)
    inner, complement = (StateSpace(second[p:], part[p:], second[:p], part[:p]) for part in (first, spare))
    return StationaryFactors(inner, outer, complement, y, residual)


def reachable_split(a: Array, b: Array, floor: float) -> tuple[Array, Array]:
    """Orthonormal bases of the states that b reaches through a stable a by more than `floor`, and of the rest."""
    basis, values, _ = np.linalg.svd(stein_doubling(a.conj().T, b.conj().T).conj().T)
    count = int(np.sum(values > floor))
    return basis[:, :count], basis[:, count:]


def _factors_at(normal: StateSpace, y: Array, rank: int, real: bool = False) -> StationaryFactors:
    """Y* Y is real for a real system, even if Y was found in complex arithmetic: `real` asks for a real Y."""
    _, values, right = np.linalg.svd(y, full_matrices=False)
    order = int(np.sum(values > _NEGLIGIBLE))
    if real:
        _, values, right = np.linalg.svd(np.vstack([y.real, y.imag]), full_matrices=False)
    while True:
        factors = stationary_step(normal, values[:order, None] * right[:order], right[:order].conj().T, rank)
        if np.abs(factors.inner.poles()).max(initial=0.0) < 1 - _NEGLIGIBLE:
            return factors
        order -= 1  # a direction that is only rounding becomes a state on the circle, cut off from input and output


def _output_normal(system: StateSpace) -> tuple[StateSpace, Array]:
    """The observable part with orthonormal columns [A; C], and the map to its states."""
    if not system.order or not system.outputs:
        return StateSpace(system.a[:0, :0], system.b[:0], system.c[:, :0], system.d), np.zeros((0, system.order))
    whole = _transposed(to_tib(StateSpace(system.a.T, system.c.T, np.eye(system.order)))[1])  # its B is the map
    scales = np.linalg.norm(whole.b, axis=0)
    basis, values, _ = np.linalg.svd(whole.b / np.where(scales > 0, scales, 1.0))
    basis = basis[:, values > _ROUNDING]
    y = basis.conj().T @ whole.b
    stage = _unitary_factor(np.vstack([basis.conj().T @ whole.a, whole.c]) @ basis)[:, : len(y)]
    return StateSpace(stage[: len(y)], y @ system.b, stage[len(y) :], system.d), y


def _regular_points(normal: StateSpace, tolerance: float) -> tuple[list[complex], int]:
    """Values of the delay variable at which the system has its normal rank by a wide margin, and that rank.

    A point near the circle has the widest margin, but its map crowds the far zeros together: so there are several.
    """
    angles = np.append(_ANGLES, np.angle(normal.poles()))
    damped = (StateSpace(radius * normal.a, radius * normal.b, normal.c, normal.d) for radius in _RADII)
    values = np.linalg.svd(np.vstack([system.frequency_response(angles) for system in damped]), compute_uv=False)
    points = np.outer(_RADII, np.exp(-1j * angles)).ravel()
    rank = int(np.sum(values.max(axis=0) > tolerance * values.max(initial=0.0)))
    margins = values[:, rank - 1] if rank else np.ones(len(points))
    best = (points[np.argmax(margins * (1 - np.abs(points) ** 2) ** power)] for power in (3, 1, 9))
    return list(dict.fromkeys(best)), rank


def _moved_to_origin(system: StateSpace, point: complex) -> StateSpace:
    """The bilinear map of the disc that makes D the system's value at `point`. It leaves Y as it is."""
    identity, scale = np.eye(system.order), np.sqrt(1 - abs(point) ** 2)
    resolvent = np.linalg.inv(identity - point * system.a)
    a, b = (system.a - np.conj(point) * identity) @ resolvent, resolvent @ system.b
    return StateSpace(a, scale * b, scale * system.c @ resolvent, system.d + point * system.c @ b)


def _least_cost(system: StateSpace, rank: int) -> Array:
    """Y for a D of normal rank. Cases II and IV: solve for the inputs that D uses, and take out of that inner factor
    the states that the other inputs reach, since it would not leave their response causal."""
    right = np.linalg.svd(system.d)[2].conj().T
    used = StateSpace(system.a, system.b @ right[:, :rank], system.c, system.d @ right[:, :rank])
    y = _least_cost_with_full_column_rank(used)
    if rank == system.inputs:
        return y
    inner, _, _, y, _ = _factors_at(used, y, rank)
    floor = _UNREACHED * float(np.linalg.norm(system.b))
    return reachable_split(inner.a.conj().T, y @ system.b @ right[:, rank:], floor)[1].conj().T @ y


def _least_cost_with_full_column_rank(system: StateSpace) -> Array:
    """With the outputs that D reaches as the input v, the cost is |v|^2 + |gamma x|^2 along x' = delta x + beta v."""
    left, values, right = np.linalg.svd(system.d)
    c, rank = left.conj().T @ system.c, system.inputs
    beta, gamma = system.b @ right.conj().T / values, c[rank:]
    delta = system.a - beta @ c[:rank]
    rounding = _ROUNDING * (1 + float(np.linalg.norm(beta))) ** 2
    kept = _without_boundary_zeros(delta, gamma, rounding)
    delta, beta, gamma = kept.conj().T @ delta @ kept, kept.conj().T @ beta, gamma @ kept
    y = _cost_of_outside_zeros(delta, beta, rounding)
    if gamma.size:  # Case III, on what is left once Case I has made the square part outer
        reduced = triangular_factor(np.block([[np.eye(rank), np.zeros((rank, len(delta)))], [y @ beta, y @ delta]]))
        beta = beta @ np.linalg.inv(reduced[:rank, :rank])
        y = np.vstack([y, riccati_doubling(delta - beta @ reduced[:rank, rank:], beta, gamma)])
    return y @ kept.conj().T


def _without_boundary_zeros(delta: Array, gamma: Array, rounding: float) -> Array:
    """A basis of the states apart from the modes on the unit circle that gamma does not see, which cost nothing."""
    t, z = linalg.schur(delta, output="complex")
    t, z, count = _reordered(t, z, _on_circle(t, rounding))
    radius = np.abs(np.diagonal(t)[:count]).max(initial=1.0) * (1 + 1 / (count + 1))  # dividing by it makes them stable
    seen = reachable_split(t[:count, :count].conj().T / radius, (gamma @ z[:, :count]).conj().T, _UNREACHED)[0]
    return np.hstack([z[:, :count] @ seen, z[:, count:]])


def _cost_of_outside_zeros(delta: Array, beta: Array, rounding: float) -> Array:
    """Case I, Proposition 1: the least energy that holds the unstable modes, from one Schur form and one Stein sum."""
    t, z = linalg.schur(delta, output="complex")
    t, z, count = _reordered(t, z, (np.abs(np.diagonal(t)) < 1) | _on_circle(t, rounding))
    back, modes = np.linalg.inv(t[count:, count:]), z[:, count:].conj().T
    return np.linalg.solve(stein_doubling(back.conj().T, (back @ modes @ beta).conj().T).conj().T, modes)


def _on_circle(t: Array, rounding: float) -> Array:
    """Which eigenvalues of a triangular matrix an error of size `rounding` could have moved off the unit circle.

    A zero of multiplicity k is scattered by the k-th root of the error, so the distance alone does not tell: the way
    to the circle must lie where the matrix is that close to singular.
    """

    def is_singular_at(point: complex) -> bool:
        shifted = t - point * np.eye(len(t))
        return bool(linalg.lapack.ztrcon(shifted)[0] * np.linalg.norm(shifted, 1) <= rounding)

    def reaches_circle(value: complex) -> bool:
        return all(is_singular_at(value * (1 - part + part / abs(value))) for part in (1.0, 0.618))

    return np.array([0.5 < abs(value) < 2 and reaches_circle(value) for value in np.diagonal(t)], bool)


def _reordered(t: Array, z: Array, first: Array) -> tuple[Array, Array, int]:
    if first.any():
        t, z = linalg.lapack.ztrsen(first, t, z, job="N")[:2]
    return t, z, int(first.sum())


def _unitary_factor(matrix: Array) -> Array:
    """The square Q of the QR factorization whose R has a positive diagonal."""
    q, r = np.linalg.qr(matrix, mode="complete")
    signs = np.sign(np.diagonal(r))
    q[:, : len(signs)] *= np.where(signs == 0, 1, signs)
    return q


def _transposed(system: StateSpace) -> StateSpace:
    return StateSpace(system.a.T, system.c.T, system.b.T, system.d.T)

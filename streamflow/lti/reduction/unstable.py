"""Systems that need not be stable: the sum of a stable part and the rest, and minimal realizations."""

from contextlib import suppress

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.balancing.square_roots import Unstable, block_poles, schur_system
from streamflow.lti.interconnection import in_parallel
from streamflow.lti.reduction.truncation import balanced_realization
from streamflow.lti.scaling import evenly_scaled
from streamflow.lti.systems import StateSpace, schur_form

MARGINS = (1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3)
"""How far inside the boundary a pole must be to count as stable. Rounding spreads a k-fold pole on the boundary over
1e-16 ** (1 / k), so the margin is widened until the two parts come apart cleanly."""
_CLEAN_COUPLING = 1e5  # parting the two magnifies rounding errors by the norm of the coupling
_WORST_COUPLING = 1e9
_NEGLIGIBLE = 1e-13  # of the whole system's matrices: a state that is reached or seen by less is rounding error


class Inseparable(InputError):
    """The stable and the unstable poles are too close together."""


def stable_and_rest(system: StateSpace, continuous: bool = False) -> tuple[StateSpace, StateSpace]:
    """Two terms that add up to the system. The first is stable and has its `d`; the second is minimal."""
    if not system.order:
        return system, StateSpace(system.a, system.b, system.c)
    a, b, c = evenly_scaled(system.a, system.b, system.c)
    t, q = schur_form(a.astype(float if system.is_real else complex))
    poles = block_poles(t.T)
    inside = -poles.real / (linalg.norm(a, 1) or 1) if continuous else 1 - np.abs(poles)
    options = []
    for margin in MARGINS:
        options.append(_decoupled(t, q, inside > margin))
        if options[-1][0] <= _CLEAN_COUPLING:
            break
    size, t, q, coupling = min(options, key=lambda option: option[0])
    if not size <= _WORST_COUPLING:
        raise Inseparable("the system's stable poles lie too close to its unstable ones to be parted from them")
    k, b, c = len(coupling), q.conj().T @ b, c @ q
    stable = StateSpace(t[:k, :k], b[:k] + coupling @ b[k:], c[:, :k], system.d)
    rest = StateSpace(t[k:, k:], b[k:], c[:, k:] - c[:, :k] @ coupling)
    return stable, _pruned(rest, StateSpace(t, b, c))


def _decoupled(t: Array, q: Array, first: Array) -> tuple[float, Array, Array, Array]:
    """The Schur form with these poles first, and the X of `T11 X - X T22 = T12`, after the size of X."""
    k, n = int(np.count_nonzero(first)), len(t)
    if k in (0, n):
        return 0.0, t, q, np.zeros((k, n - k))
    reorder, sylvester = linalg.get_lapack_funcs(("trsen", "trsyl"), (t,))
    t, q, *_, failed = reorder(first, t, q, job="N")
    x, scale, singular = sylvester(t[:k, :k], t[k:, k:], t[:k, k:], isgn=-1)
    return np.inf if failed or singular or scale < 1 else float(np.abs(x).max()), t, q, x


def _pruned(part: StateSpace, whole: StateSpace) -> StateSpace:
    """The part without the states that no input reaches or no output sees, by orthogonal transformations alone."""
    a, b, c, size = part.a, part.b, part.c, linalg.norm(whole.a, 1)
    reached = _krylov_basis(a, b / _lengths(whole.b), size)
    if reached.shape[1] < len(a):
        a, b, c = reached.conj().T @ a @ reached, reached.conj().T @ b, c @ reached
    seen = _krylov_basis(a.conj().T, c.conj().T / _lengths(whole.c.T), size)
    if seen.shape[1] < len(a):
        a, b, c = seen.conj().T @ a @ seen, seen.conj().T @ b, c @ seen
    return StateSpace(a, b, c, part.d)


def _lengths(columns: Array) -> Array:
    return np.where(columns.any(axis=0), np.linalg.norm(columns, axis=0), 1)


def _krylov_basis(a: Array, block: Array, size: float) -> Array:
    """Orthonormal columns that span `block, a block, a^2 block, ...`. `size` is the norm that `a` is judged against."""
    basis = np.zeros((len(a), 0))
    while block.size and basis.shape[1] < len(a):
        for _ in range(2):  # the second pass removes what rounding left of the first
            block = block - basis @ (basis.conj().T @ block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, values > _NEGLIGIBLE]
        basis, block = np.hstack([basis, new]), a @ new / (size or 1)
    return basis


def minimal_realization(system: StateSpace) -> StateSpace:
    """A minimal realization. It is balanced, or if the system is unstable, its two parts are as far as they can be."""
    with suppress(Unstable):
        triangular = schur_system(system)
        if np.abs(block_poles(triangular.a)).max(initial=0) < 1 - MARGINS[0]:
            return _balanced(triangular)
    scaled = StateSpace(*evenly_scaled(system.a, system.b, system.c), system.d)
    try:
        stable, rest = stable_and_rest(scaled)
    except Inseparable:
        return _pruned(scaled, scaled)
    return in_parallel([_balanced(schur_system(_pruned(stable, scaled))), _balanced_if_whole(rest)])


def _balanced(triangular: StateSpace) -> StateSpace:
    return balanced_realization(triangular, triangular.order)[0] if triangular.order else triangular


def _balanced_if_whole(rest: StateSpace) -> StateSpace:
    """The unstable part, balanced in reversed time with its poles moved off the circle, unless that costs a state."""
    if not rest.order:
        return rest
    stretch = 1.1  # so that poles on the circle come to lie outside it
    inverse = linalg.inv(stretch * rest.a)
    mirrored = _balanced(schur_system(StateSpace(inverse, inverse @ rest.b, rest.c)))
    if mirrored.order < rest.order:
        share = np.sqrt(linalg.norm(rest.b) / linalg.norm(rest.c))
        return StateSpace(rest.a, rest.b / share, rest.c * share)
    a = linalg.inv(mirrored.a)
    return StateSpace(a / stretch, a @ mirrored.b, mirrored.c)

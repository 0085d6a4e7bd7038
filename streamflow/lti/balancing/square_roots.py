"""Input balancing of a stable pair through its Schur form: the lossless sections, and a factor of the Gramian.

Nothing is inverted, so states that the input does not reach need no special care.
"""

import math

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.kernels.balancing import pair_section, pass_section
from streamflow.lti.balancing.schur import upper_schur, with_pairs_aligned
from streamflow.lti.interconnection import from_realization_matrix, in_series
from streamflow.lti.scaling import evenly_scaled
from streamflow.lti.systems import StateSpace

_HARDLY_DRIVEN = 1e-3  # of the first state's drive
_EIGHTH_TURN = np.array([[1.0, -1.0], [1.0, 1.0]]) / math.sqrt(2)
_LARGEST_RADIUS = 1 - 1e-14  # rounding cannot tell a pole beyond this from one on the circle


class Unstable(InputError):
    """A pole lies on or outside the unit circle."""


def looks_continuous(poles: Array) -> bool:
    """Whether the poles are unstable in discrete time, and not in continuous time."""
    radius = np.abs(poles).max(initial=0)
    return bool(radius > 1 + 1e-9 and np.all(poles.real <= 1e-12 * radius))


def require_stable(poles: Array) -> None:
    """Raise `Unstable` unless every pole is inside the unit circle."""
    radius = np.abs(poles).max(initial=0)
    if radius < _LARGEST_RADIUS:
        return
    if looks_continuous(poles):
        raise Unstable(
            f"the system is unstable in discrete time (a pole has modulus {radius:.6g}), and with no pole in the right "
            "half plane it looks continuous-time: discretise it first, for example with scipy.signal.cont2discrete"
        )
    raise Unstable(f"the system is unstable: a pole has modulus {radius:.12g}, and all must be under 1")


def block_poles(a: Array) -> Array:
    """The eigenvalues of a lower quasi-triangular matrix, in the order of its diagonal."""
    poles = np.diagonal(a).astype(complex)
    k = np.flatnonzero(np.diagonal(a, 1))
    mean, half = (poles[k] + poles[k + 1]) / 2, (poles[k] - poles[k + 1]) / 2
    spread = np.sqrt(half**2 + a[k, k + 1] * a[k + 1, k] + 0j)
    poles[k], poles[k + 1] = mean + spread, mean - spread
    return poles


def schur_system(system: StateSpace) -> StateSpace:
    """The stable system with `a` lower quasi-triangular."""
    if not system.order:
        return system
    kind = float if system.is_real else complex
    a, b, c = system.a, system.b, system.c
    if not a.all() and np.triu(a, 2).any():
        # Coupled states are made neighbours. A modal or cascade realization then falls into small, quick eigenproblems.
        groups = csgraph.connected_components(csr_array(a != 0), connection="strong")[1]
        order = np.argsort(groups, kind="stable")
        a, b, c = a[np.ix_(order, order)], b[order], c[:, order]
    a, b, c = evenly_scaled(a, b, c)
    a = a.astype(kind, copy=False)
    if not _is_lower_schur(a):
        a, c, b = (matrix.conj().T for matrix in upper_schur((a.conj().T, c.conj().T, b.conj().T))[0])
    require_stable(block_poles(a))
    return StateSpace(a, b, c, system.d)


def _is_lower_schur(a: Array) -> bool:
    """Whether it is triangular but for real 2 x 2 blocks whose poles are clearly complex, as modal forms are."""
    k = np.flatnonzero(np.diagonal(a, 1))
    if np.any(np.diff(k) == 1) or (len(k) and np.iscomplexobj(a)) or np.triu(a, 2).any():
        return False
    return bool(np.all((a[k, k] - a[k + 1, k + 1]) ** 2 < -2 * a[k, k + 1] * a[k + 1, k]))


def pole_section(pole: complex, null_vector: Array) -> Array:
    """The unitary section of degree one for a pole and a unit null vector: equation 210 of Yu's dissertation."""
    gain = math.sqrt((1 - abs(pole)) * (1 + abs(pole)))
    section = np.eye(1 + len(null_vector), dtype=np.result_type(pole, null_vector))
    section[0, 0], section[0, 1:], section[1:, 0] = pole, gain * null_vector.conj(), gain * null_vector
    section[1:, 1:] -= (1 + pole.conjugate()) * null_vector[:, None] * null_vector.conj()
    return section


def lossless_sections(a: Array, b: Array) -> tuple[list[Array], Array]:
    """One section for each diagonal block of a stable lower Schur pair, and the L with `x = L z`.

    z is the state of the cascade of the sections, so L L* is the pair's Gramian.
    """
    return leading_sections(a, b, len(a))[:2]


def leading_sections(a: Array, b: Array, count: int) -> tuple[list[Array], Array, Array]:
    """The sections and the columns of L for the first `count` states, and the `b` by which they drive the others."""
    kind = np.result_type(a, b)
    a, b = np.array(a, kind, order="C"), np.array(b, kind, order="C")
    n, m = b.shape
    sections, columns, root, k = [], np.zeros((count, n), kind), np.zeros((2, 2)), 0
    first = np.argmax((a != 0) | np.eye(n, dtype=bool), axis=1) if n else np.zeros(0, int)
    while k < count:
        if k + 1 < n and a[k, k + 1] != 0:
            section = pair_section(a, b, k, root)
            columns[k : k + 2, k : k + 2] = root.T
        else:
            size = linalg.norm(b[k], check_finite=False)
            reached = size > 1e-290  # a subnormal row cannot be scaled to unit length
            section = pole_section(a[k, k].item(), b[k].conj() / size if reached else np.eye(m, dtype=kind)[k % m])
            columns[k, k] = size / math.sqrt((1 - abs(a[k, k])) * (1 + abs(a[k, k])))
        states = len(section) - m
        pass_section(a, first, b, k, section, columns[k : k + states])
        sections.append(section)
        k += states
    return sections, columns.T, b[count:]


def tib_sections(system: StateSpace) -> tuple[list[Array], Array]:
    """The lossless sections of a stable system, and its `c` on their states. No conjugate pair starts at an odd state.

    Poles change places only once the states are balanced: in a cascade's own states that can cost most of the digits.
    """
    triangular = schur_system(system)
    sections, factor = lossless_sections(triangular.a, triangular.b)
    c = triangular.c @ factor
    if np.diagonal(triangular.a, 1)[1::2].any():
        a, b = cascade_pair(sections, system.inputs)
        a, c, b = (matrix.T for matrix in with_pairs_aligned(upper_schur((a.T, c.T, b.T))[0]))
        sections, factor = lossless_sections(a, b)
        c = c @ factor
    if system.inputs == 1:
        _share_the_input(sections, c)
    return sections, c


def _share_the_input(sections: list[Array], c: Array) -> None:
    """Turn, in place, each pair whose second state the input hardly drives: it would have no band fraction."""
    k = 0
    for section in sections:
        if len(section) == 3 and abs(section[1, 2]) < _HARDLY_DRIVEN * abs(section[0, 2]):
            section[:2] = _EIGHTH_TURN @ section[:2]
            section[:, :2] = section[:, :2] @ _EIGHTH_TURN.T
            c[:, k : k + 2] = c[:, k : k + 2] @ _EIGHTH_TURN.T
        k += len(section) - 1


def cascade_pair(sections: list[Array], inputs: int) -> tuple[Array, Array]:
    """The `a` and `b` of lossless sections in series."""
    lossless = in_series([from_realization_matrix(section, len(section) - inputs) for section in sections])
    return lossless.a, lossless.b

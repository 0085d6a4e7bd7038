"""Well-conditioned realizations of filters that come in factors: second-order sections, or zeros and poles."""

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.conversion.section_order import in_quiet_order
from streamflow.lti.interconnection import in_series
from streamflow.lti.systems import StateSpace

_CONJUGATE = 1e-13  # of a root's modulus: how far rounding may have moved it from its partner's conjugate

MAX_ORDER = 1024
"""Conversions take a time that grows with the cube of the order."""


def from_sos(sos: ArrayLike) -> StateSpace:
    """The product of the sections `b0 b1 b2 a0 a1 a2`, one a row. In TIB form if it is stable."""
    from streamflow.lti.balancing.square_roots import Unstable, cascade_pair, tib_sections

    rows = np.atleast_2d(frozen_array(sos, "sos"))
    if rows.ndim != 2 or rows.shape[1] != 6 or not len(rows) or not rows[:, 3].all():
        raise InputError(f"sos must be rows of b0 b1 b2 a0 a1 a2, with a0 not zero; got shape {rows.shape}")
    if 2 * len(rows) > MAX_ORDER + 2:
        raise InputError(f"{len(rows)} sections are over the limit of {MAX_ORDER} states")
    ordered = in_quiet_order([(row[:3], row[3:]) for row in rows])
    cascade = in_series([_section_system(np.r_[top, bottom] / bottom[0]) for top, bottom in ordered])
    if not cascade.order:
        return cascade
    try:
        sections, c = tib_sections(cascade)
    except Unstable:
        return cascade
    return StateSpace(*cascade_pair(sections, 1), c, cascade.d)


def _section_system(row: Array) -> StateSpace:
    """States u / A(z) and its scaled difference, which stay apart where the direct form's two nearly coincide."""
    b0, b1, b2, _, a1, a2 = row
    c1, c2 = b1 - b0 * a1, b2 - b0 * a2
    if not (b2 or a2):
        n = int(bool(b1 or a1))
        return StateSpace(np.full((n, n), -a1), np.ones((n, 1)), np.full((1, n), c1), b0)
    centre = -a1 / 2
    gap = centre**2 - a2  # the poles are centre +- sqrt(gap)
    scale = max(np.sqrt(abs(gap)), abs(1 - abs(centre)), 1e-8)
    return StateSpace([[centre, gap / scale], [scale, centre]], [[1], [0]], [[c1, (c2 + c1 * centre) / scale]], b0)


def from_roots(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike) -> StateSpace:
    """`gain * prod(z - zeros) / prod(z - poles)`, in sections, because the polynomials would lose the roots."""
    rows = []
    for numerator, denominator in root_sections(zeros, poles, gain):
        lag, spare = len(denominator) - len(numerator), 3 - len(denominator)
        rows.append(np.r_[np.pad(numerator, (lag, spare)), np.pad(denominator, (0, spare))])
    return from_sos(rows)


def root_sections(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike) -> list[tuple[Array, Array]]:
    """Proper fractions of degree up to two, in falling powers, whose product has these roots. The gain comes last.

    Zeros go with the poles nearest them, so that no section has much more gain than the whole.
    """
    from scipy.optimize import linear_sum_assignment

    z, p = np.atleast_1d(frozen_array(zeros, "z")), np.atleast_1d(frozen_array(poles, "p"))
    k = frozen_array(gain, "k")
    if z.ndim != 1 or p.ndim != 1 or k.size != 1:
        raise InputError("(z, p, k) must be a list of zeros, a list of poles and one gain")
    if len(z) > len(p):
        raise InputError("the system is not causal: it has more zeros than poles")
    if len(p) > MAX_ORDER:
        raise InputError(f"{len(p)} poles are over the limit of {MAX_ORDER}")
    above, below = _real_groups(z), _real_groups(p)
    real = above is not None and below is not None and not k.imag
    if above is None or below is None or not real:
        above, below = list(z[:, None]), list(p[:, None])
    distances = [[abs(top[0] - bottom[0]) if len(top) <= len(bottom) else np.inf for bottom in below] for top in above]
    tops, bottoms = linear_sum_assignment(np.reshape(distances, (len(above), len(below))))
    numerators = {bottom: np.poly(above[top]) for top, bottom in zip(tops, bottoms, strict=True)}
    sections = [(numerators.get(i, np.ones(1)), np.poly(bottom)) for i, bottom in enumerate(below)]
    sections.append((k.reshape(1), np.ones(1)))
    return [(top.real, bottom.real) for top, bottom in sections] if real else sections


def _real_groups(roots: Array) -> list[Array] | None:
    """Conjugate pairs, real roots in twos, and perhaps a last real root. None if a root lacks its conjugate."""
    is_real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    reals, others = np.sort(roots[is_real].real), roots[~is_real]
    upper, lower = others[others.imag > 0], others[others.imag < 0]
    if len(upper) != len(lower):
        return None
    for root in upper:
        nearest = np.argmin(np.abs(lower.conj() - root))
        if abs(lower[nearest].conj() - root) > _CONJUGATE * abs(root):
            return None
        lower = np.delete(lower, nearest)
    # The least goes with the greatest: two real roots near 1 in one section would be very sensitive to rounding.
    half = len(reals) // 2
    groups = [np.array([root, root.conj()]) for root in upper] + [reals[[-1 - i, i]] for i in range(half)]
    return groups + [reals[half : half + 1]] * (len(reals) % 2)

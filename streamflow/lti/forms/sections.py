"""Second-order sections, in the layout of `scipy.signal.sosfilt`, to and from state space."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, RunError
from streamflow.lti.forms.realizations import MAX_ORDER, bounded_state_space, in_series, telling_frequencies
from streamflow.lti.systems import StateSpace, System
from streamflow.lti.tib import to_tib

_TOLERANCE = 1e-6  # of the peak gain


def from_sos(sos: ArrayLike) -> StateSpace:
    """The system of rows `b0 b1 b2 a0 a1 a2`, applied from the first to the last. In TIB form if it is stable."""
    rows = np.atleast_2d(frozen_array(sos, "sos"))
    if rows.ndim != 2 or rows.shape[1] != 6 or not len(rows) or not rows[:, 3].all():
        raise InputError(f"sos must be rows of b0 b1 b2 a0 a1 a2, with a0 not zero; got shape {rows.shape}")
    if 2 * len(rows) > MAX_ORDER + 2:
        raise InputError(f"{len(rows)} sections are over the limit of {MAX_ORDER} states")
    return _well_scaled(in_series([_section_system(row / row[3]) for row in rows]))[0]


def _well_scaled(system: StateSpace) -> tuple[StateSpace, Array]:
    """The system, in TIB coordinates if it has them, and its poles."""
    try:
        basis, tib = to_tib(system)
    except InputError:  # it is not stable
        return system, linalg.eigvals(system.a.T)  # transposed, a cascade is in Hessenberg form already
    return tib, basis.poles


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


def to_sos(system: System) -> Array:
    """Sections of a real system with one input and one output, shaped (sections, 6).

    Poles and zeros come from orthogonal transformations of the realization, never from polynomials. The sections are
    ordered for little rounding noise, and scaled so that the gain from the input to the end of any but the last
    peaks at 1. Raises `RunError` if they miss the system's response by more than 1e-6 of its peak.
    """
    system = bounded_state_space(system)
    if (system.inputs, system.outputs) != (1, 1) or not system.is_real:
        raise InputError("second-order sections need a real system with one input and one output")
    given, poles = _well_scaled(system)
    omega = telling_frequencies(poles)
    wanted = given.frequency_response(omega)[:, 0, 0]
    if not given.order or not wanted.any():
        return np.array([[given.d[0, 0], 0, 0, 1, 0, 0]])
    sos = _paired(_quadratics(poles, np.ones(len(poles))), _quadratics(*_zeros(given)))
    delays = np.exp(-1j * np.outer(np.arange(3), omega))
    responses = (sos[:, :3] @ delays) / (sos[:, 3:] @ delays)
    made = np.ones(len(omega), complex)
    order = _quiet_order(np.abs(responses) ** 2, np.gradient(omega))
    for k in order:
        made *= responses[k]
        peak = np.abs(made).max()
        made /= peak
        sos[k, :3] /= peak
    gain = np.vdot(made, wanted).real / np.vdot(made, made).real
    sos[order[-1], :3] *= gain
    if not (error := np.abs(gain * made - wanted).max() / np.abs(wanted).max()) < _TOLERANCE:
        raise RunError(f"second-order sections miss this system's response by {error:.1e} of its peak: use a lattice")
    return sos[order]


def _zeros(system: StateSpace) -> tuple[Array, Array]:
    """The zeros as ratios alpha / beta, so that a delay (beta = 0) needs no threshold."""
    last = np.hstack([system.c, system.d]).T
    null_space = np.linalg.qr(last / np.abs(last).max(), "complete")[0][:, 1:]
    alpha, beta = linalg.eigvals(
        np.hstack([system.a, system.b]) @ null_space, null_space[:-1], homogeneous_eigvals=True
    )
    return alpha, beta.real


def _quadratics(alpha: Array, beta: Array) -> Array:
    """The factors `beta - alpha / z` in real pairs, (ceil(n / 2), 3). If n is odd, the last is of degree one."""
    size = np.maximum(np.abs(alpha), np.abs(beta))
    alpha, beta = alpha / size, beta / size
    upper = alpha.imag > 0
    pairs = [[b * b, -2 * a.real * b, a.real**2 + a.imag**2] for a, b in zip(alpha[upper], beta[upper], strict=True)]
    # The least goes with the greatest: two real roots near 1 in one section would be very sensitive to rounding.
    lines = [np.array([b, -a.real]) for a, b in zip(alpha, beta, strict=True) if not a.imag]
    lines.sort(key=lambda line: np.arctan2(-line[1], line[0]))
    while len(lines) > 1:
        pairs.append(np.convolve(lines.pop(0), lines.pop()).tolist())
    return np.array(pairs + [[*line, 0] for line in lines])


def _paired(denominators: Array, numerators: Array) -> Array:
    """Sections in which each pole, the sharpest first, has taken the free zeros that cancel it best."""
    denominators = denominators / denominators[:, :1]
    poles = np.array([max(np.roots(each), key=abs) for each in denominators], complex)
    shapes = numerators / np.linalg.norm(numerators, axis=1, keepdims=True)
    sos, free = np.hstack([numerators, denominators]), np.ones(len(poles), bool)
    for k in np.argsort(np.abs(1 - np.abs(poles))):
        at_pole = np.abs(shapes @ np.exp(-1j * np.angle(poles[k]) * np.arange(3)))
        nearest = np.argmin(np.where(free, at_pole, np.inf))
        sos[k, :3], free[nearest] = numerators[nearest], False
    return sos


def _quiet_order(powers: Array, weights: Array) -> list[int]:
    """Next comes the section that leaves the least product of the power gains before and after it.

    That product is the rounding noise which the joint adds to the output. `powers` is (sections, frequencies).
    """
    powers = np.maximum(powers / powers.max(axis=1, keepdims=True), 1e-60)
    logs, inverse = np.log(powers), 1 / powers
    before, after = np.zeros(powers.shape[1]), logs.sum(axis=0)
    order: list[int] = []
    for _ in powers:
        noise = (powers @ (weights * np.exp(before - before.max()))) * (
            inverse @ (weights * np.exp(after - after.max()))
        )
        noise[order] = np.inf
        order.append(int(np.argmin(noise)))
        before, after = before + logs[order[-1]], after - logs[order[-1]]
    return order

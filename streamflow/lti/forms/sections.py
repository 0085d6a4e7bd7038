"""Second-order sections, in the layout of `scipy.signal.sosfilt`, to and from state space."""

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError
from streamflow.lti.conversion import SystemLike
from streamflow.lti.conversion.factors import from_sos
from streamflow.lti.conversion.section_order import quiet_order, telling_frequencies
from streamflow.lti.forms.realizations import bounded_state_space
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib

__all__ = ["from_sos", "to_sos"]

_TOLERANCE = 1e-6  # of the peak gain


def _well_scaled(system: StateSpace) -> tuple[StateSpace, Array]:
    """The system, in TIB coordinates if it has them, and its poles."""
    try:
        basis, tib = to_tib(system)
    except InputError:  # it is not stable
        return system, linalg.eigvals(system.a.T)  # transposed, a cascade is in Hessenberg form already
    return tib, basis.poles


def to_sos(system: SystemLike) -> Array:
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
    order = quiet_order(np.abs(responses) ** 2, np.gradient(omega))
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

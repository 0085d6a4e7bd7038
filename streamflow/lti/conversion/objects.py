"""The systems of `scipy.signal` and python-control. Neither is imported until one of its objects comes."""

from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.continuous import ContinuousSystem, centre_frequency, from_bilinear
from streamflow.lti.conversion.factors import from_roots, from_sos, root_sections
from streamflow.lti.conversion.polynomials import Fractions, direct_form, from_fractions
from streamflow.lti.systems import StateSpace

_OFF_CENTRE = 1.0137  # no round number, since the bilinear map sends a pole at its centre to infinity


def comes_from(given: object, package: str) -> bool:
    return any(kind.__module__.startswith(package + ".") for kind in type(given).__mro__)


def rate_of(step: float | bool | None) -> float | None:
    """Both libraries write True for a sampling time that is not known."""
    if step is None or step is True:
        return None
    if not step > 0:
        raise InputError(f"the sampling time must be above zero; got {step}")
    return float(f"{1 / step:.15g}")  # 1 / (1 / rate) is not always the rate


def scipy_system(given: Any) -> ChannelModel | ContinuousSystem:
    from scipy import signal

    continuous = isinstance(given, signal.lti)
    if isinstance(given, signal.ZerosPolesGain):
        made = (continuous_from_roots if continuous else from_roots)(given.zeros, given.poles, given.gain)
    elif isinstance(given, signal.TransferFunction):
        made = _fractions([[(numerator, given.den)] for numerator in np.atleast_2d(given.num)], continuous)
    elif isinstance(given, signal.StateSpace):
        made = StateSpace(given.A, given.B, given.C, given.D)
    else:
        raise InputError(f"expected a scipy.signal.dlti; got a {type(given).__name__}")
    return as_continuous(made) if continuous else ChannelModel(made, rate=rate_of(given.dt))


def control_system(given: Any) -> ChannelModel | ContinuousSystem:
    import control

    if not isinstance(given, control.StateSpace | control.TransferFunction):
        raise InputError(f"expected a control.StateSpace or a control.TransferFunction; got a {type(given).__name__}")
    continuous = given.isctime(strict=True)
    if isinstance(given, control.StateSpace):
        made = StateSpace(given.A, given.B, given.C, given.D)
    else:
        made = _fractions([list(zip(*row, strict=True)) for row in zip(given.num, given.den, strict=True)], continuous)
    if continuous:
        return as_continuous(made)
    inputs, outputs = tuple(given.input_labels), tuple(given.output_labels)
    return ChannelModel(made, rate=rate_of(given.dt), input_names=inputs, output_names=outputs)


def as_continuous(matrices: StateSpace) -> ContinuousSystem:
    return ContinuousSystem(matrices.a, matrices.b, matrices.c, matrices.d)


def _fractions(entries: Fractions, continuous: bool) -> StateSpace:
    return from_fractions(entries, direct_form) if continuous else from_fractions(entries)


def continuous_from_roots(zeros: Any, poles: Any, gain: Any) -> StateSpace:
    """The matrices of `gain * prod(s - zeros) / prod(s - poles)`. They are balanced as a discrete-time cascade."""
    sections, roots = root_sections(zeros, poles, gain), np.atleast_1d(poles)
    centre = _OFF_CENTRE * centre_frequency(roots[roots != 0])

    def in_z(polynomial: Array, degree: int) -> Array:
        """At `s = centre (z - 1) / (z + 1)`, times `(z + 1) ** degree`, as half a row of sos."""
        terms = (x * centre**k * np.poly([1] * k + [-1] * (degree - k)) for k, x in enumerate(polynomial[::-1]))
        return np.pad(np.atleast_1d(sum(terms)), (0, 2 - degree))

    rows = [np.r_[in_z(top, len(bottom) - 1), in_z(bottom, len(bottom) - 1)] for top, bottom in sections]
    made = from_bilinear(from_sos(rows), centre)
    return StateSpace(made.a, made.b, made.c, sections[-1][0] * (np.size(zeros) == len(roots)))

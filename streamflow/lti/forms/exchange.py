"""Models to and from the objects of `scipy.signal` and python-control.

Those have a transfer function and a sampling time. So the bulk delay becomes states, and the operating point and the
noise levels stay behind.
"""

from typing import Any

import numpy as np
from scipy import signal

from streamflow.arrays import Array
from streamflow.errors import InputError, missing_extra
from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms.realizations import from_fractions, in_series
from streamflow.lti.forms.sections import from_sos
from streamflow.lti.systems import MAX_SHIFT_STATES, StateSpace, System, as_system

_CONTINUOUS = "the system is continuous-time: discretise it first, with {}"


def _matrices_and_step(model: ChannelModel | System) -> tuple[list[Array], float | bool]:
    """Writable A, B, C and D, and the sampling time in seconds; both libraries take True for an unknown one."""
    model = model if isinstance(model, ChannelModel) else ChannelModel(as_system(model))
    m = model.inputs
    n = model.delay * m
    if n > MAX_SHIFT_STATES:
        raise InputError(
            f"a delay of {model.delay} samples needs {n} states, over the limit of {MAX_SHIFT_STATES}: "
            "convert model.system, and apply model.delay apart"
        )
    system = model.system.to_state_space()
    if n:
        system = in_series([StateSpace(np.eye(n, k=-m), np.eye(n, m), np.eye(m, n, n - m)), system])
    return [each.copy() for each in (system.a, system.b, system.c, system.d)], 1 / model.rate if model.rate else True


def _rate(step: float | bool | None) -> float | None:
    if step is None or step is True:
        return None
    return float(f"{1 / step:.15g}")  # 1 / (1 / rate) is not always the rate


def to_scipy(model: ChannelModel | System) -> Any:
    """A discrete `scipy.signal.StateSpace`."""
    matrices, step = _matrices_and_step(model)
    return signal.StateSpace(*matrices, dt=step)


def from_scipy(system: Any) -> ChannelModel:
    """The model of a `scipy.signal.dlti` in any of its three forms. For plain sections, see `from_sos`."""
    if isinstance(system, signal.lti):
        raise InputError(_CONTINUOUS.format("its to_discrete method"))
    if not isinstance(system, signal.dlti):
        raise InputError(f"expected a scipy.signal.dlti; got a {type(system).__name__}")
    if isinstance(system, signal.ZerosPolesGain):
        made = _from_roots(system.zeros, system.poles, system.gain)
    elif isinstance(system, signal.TransferFunction):
        made = from_fractions([[(numerator, system.den)] for numerator in np.atleast_2d(system.num)])
    else:
        made = StateSpace(system.A, system.B, system.C, system.D)
    return ChannelModel(made, rate=_rate(system.dt))


def _from_roots(zeros: Array, poles: Array, gain: complex) -> StateSpace:
    """`gain * prod(z - zeros) / prod(z - poles)`, in sections, because the polynomials would lose the roots."""
    lag = len(poles) - len(zeros)
    if lag < 0:
        raise InputError("the system is not causal: it has more zeros than poles")
    if np.isreal(gain) and all(np.isrealobj(np.poly(roots)) for roots in (zeros, poles)):
        sos = signal.zpk2sos(zeros, poles, np.real(gain), pairing="minimal") if len(poles) else [[gain, 0, 0, 1, 0, 0]]
        # A section of degree one comes as a ratio of polynomials in z, with a leading zero in both.
        return from_sos([row if row[3] else [*row[1:3], 0, *row[4:], 0] for row in sos])
    numerators = [[1, -zero, 0] for zero in zeros] + [[0, 1, 0]] * lag
    sos = [[*numerator, 1, -pole, 0] for numerator, pole in zip(numerators, poles, strict=True)]
    return from_sos([*sos, [gain, 0, 0, 1, 0, 0]])


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise missing_extra("python-control", "control") from None
    return control


def to_control(model: ChannelModel | System) -> Any:
    """A discrete `control.StateSpace`, with the model's channel names unless they repeat or hold a dot."""
    matrices, step = _matrices_and_step(model)
    if any(np.iscomplexobj(each) for each in matrices):
        raise InputError("python-control takes real systems only")
    names = {"inputs": model.input_names, "outputs": model.output_names} if isinstance(model, ChannelModel) else {}
    usable = {
        key: list(each) for key, each in names.items() if len(set(each)) == len(each) and "." not in "".join(each)
    }
    return _control().ss(*matrices, step, **usable)


def from_control(system: Any) -> ChannelModel:
    """The model of a discrete `control.StateSpace` or `control.TransferFunction`."""
    control = _control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(f"expected a control.StateSpace or a control.TransferFunction; got a {type(system).__name__}")
    if system.isctime(strict=True):
        raise InputError(_CONTINUOUS.format("its sample method"))
    if isinstance(system, control.StateSpace):
        made = StateSpace(system.A, system.B, system.C, system.D)
    else:
        made = from_fractions([list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)])
    inputs, outputs = tuple(system.input_labels), tuple(system.output_labels)
    return ChannelModel(made, rate=_rate(system.dt), input_names=inputs, output_names=outputs)

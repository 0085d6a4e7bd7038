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
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.conversion import SystemLike, as_model, model_or_continuous
from streamflow.lti.conversion.objects import control_system, scipy_system
from streamflow.lti.interconnection import delayed


def _matrices_and_step(given: SystemLike) -> tuple[list[Array], float | bool]:
    """Writable A, B, C and D, and the sampling time in seconds: True for an unknown one, and 0 in continuous time."""
    model = model_or_continuous(given)
    if isinstance(model, ContinuousSystem):
        system, step = model.matrices, 0.0
    else:
        system = delayed(model.system.to_state_space(), model.delay).to_state_space()
        step = 1 / model.rate if model.rate else True
    return [each.copy() for each in (system.a, system.b, system.c, system.d)], step


def to_scipy(model: SystemLike) -> Any:
    """A `scipy.signal.StateSpace`, which is discrete unless the system is continuous-time."""
    matrices, step = _matrices_and_step(model)
    return signal.StateSpace(*matrices, dt=step) if step else signal.StateSpace(*matrices)


def from_scipy(system: Any) -> ChannelModel:
    """The model of a `scipy.signal.dlti` in any of its three forms. For tuples and sections, see `as_model`."""
    return as_model(scipy_system(system))


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise missing_extra("python-control", "control") from None
    return control


def to_control(model: SystemLike) -> Any:
    """A `control.StateSpace`, with the model's channel names unless they repeat or hold a dot."""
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
    _control()
    return as_model(control_system(system))

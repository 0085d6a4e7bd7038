"""The one entrance for systems in the forms that people have them in. Polynomials become well-conditioned here."""

from dataclasses import replace
from typing import Any, TypeAlias

from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.conversion.objects import as_continuous, comes_from, control_system, scipy_system
from streamflow.lti.conversion.sequences import sequence_system
from streamflow.lti.interconnection import delayed
from streamflow.lti.systems import Fir, StateSpace, System

__all__ = ["SystemLike", "as_model", "as_system"]

SystemLike: TypeAlias = Any
"""Whatever `as_model` takes."""


def as_model(system: SystemLike, rate: float | None = None) -> ChannelModel:
    """The model of a discrete-time system in any of these forms. `rate` is for one that does not have its own.

    - a `ChannelModel`, `StateSpace`, `Fir`, `Lattice`, `Cascade` or `Reduction`
    - the tuples `(b, a)`, as `scipy.signal.lfilter` reads them, `(z, p, k)` and `(A, B, C, D)`
    - second-order sections: rows of `b0 b1 b2 1 a1 a2`
    - any other array: a response shaped (time,), (time, outputs) or (time, outputs, inputs)
    - a system of `scipy.signal` or python-control, or what `cont2discrete` returns

    Raises `InputError` for what could be read in two ways, and for a continuous-time system.
    """
    model = model_or_continuous(system)
    if isinstance(model, ContinuousSystem):
        raise InputError(
            "the system is continuous-time: discretise it first, with SciPy's to_discrete, "
            "python-control's sample or ContinuousSystem.discretise"
        )
    if rate is None or rate == model.rate:
        return model
    if model.rate is not None:
        raise InputError(f"the system is for {model.rate:g} Hz, not {rate:g} Hz")
    return replace(model, rate=rate)


def as_system(system: SystemLike) -> System:
    """The transfer function of whatever `as_model` takes. A model's bulk delay becomes taps or states."""
    if isinstance(system, StateSpace | Fir):
        return system
    model = as_model(system)
    return delayed(model.system, model.delay)


def model_or_continuous(given: SystemLike, continuous: bool | None = None) -> ChannelModel | ContinuousSystem:
    """For the functions that take both kinds of time. `continuous` says which, of matrices, polynomials and roots."""
    if isinstance(given, StateSpace) and continuous:
        return as_continuous(given)
    made = _converted(given, bool(continuous))
    if continuous is not None and continuous != isinstance(made, ContinuousSystem):
        kind = "discrete" if continuous else "continuous"
        raise InputError(f"continuous={continuous} was given for a {kind}-time system")
    return made


def _converted(given: Any, continuous: bool) -> ChannelModel | ContinuousSystem:
    if isinstance(given, ChannelModel | ContinuousSystem):
        return given
    if isinstance(given, StateSpace | Fir):
        return ChannelModel(given)
    if comes_from(given, "scipy.signal"):
        return scipy_system(given)
    if comes_from(given, "control"):
        return control_system(given)
    if hasattr(given, "to_state_space"):
        return ChannelModel(given.to_state_space())
    if comes_from(given, "streamflow"):
        if hasattr(given, "system"):  # the result of a reduction
            return _converted(getattr(given, "model", None) or given.system, continuous)
        raise InputError(f"expected a time-invariant system; got a {type(given).__name__}")
    if isinstance(given, str | dict | None):
        raise InputError(f"expected a system; got {given!r:.60}. To read a model file, use streamflow.load_model")
    return sequence_system(given, continuous)

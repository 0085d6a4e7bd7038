"""A filter as the paths from its inputs to its outputs, each a convolution followed by biquads."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms import to_sos
from streamflow.lti.forms.cascade import minimal_realization
from streamflow.lti.inversion.correction import Correction
from streamflow.lti.reduction.reduce import Reduction, ToleranceNotMet, reduce_system
from streamflow.lti.systems import Fir, StateSpace, System

DEFAULT_TOLERANCE = 1e-3
DEFAULT_MOST_STATES = 256  # the search takes four times as long for twice as many
_EXACT_TAPS = 65  # a response this short is factored as it stands
_SILENT = 1e-12  # of the strongest path

Reducer = Callable[[System], Reduction]


@dataclass(frozen=True)
class FilterPath:
    delay: int = 0
    taps: Array | None = None
    sos: Array | None = None

    def convolution(self) -> Array | None:
        """The delay and the taps together, unless there is neither."""
        if self.taps is None and not self.delay:
            return None
        return np.pad(np.ones(1) if self.taps is None else self.taps, (self.delay, 0))


@dataclass(frozen=True)
class FilterBank:
    inputs: int
    outputs: int
    rate: float | None
    paths: dict[tuple[int, int], FilterPath]
    """By (output, input), for each output that hears an input."""
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def mixes(self) -> bool:
        return self.inputs != self.outputs or self.paths.keys() != {(k, k) for k in range(self.inputs)}

    def whole_rate(self, reader: str) -> int:
        if not self.rate or self.rate != round(self.rate):
            raise InputError(f"{reader} needs a whole-number sample rate, and the model has none")
        return round(self.rate)

    def on_channels(self, channels: int) -> "FilterBank":
        """A filter of one channel, on each of this many."""
        if channels == 1:
            return self
        if (self.inputs, self.outputs) != (1, 1):
            raise InputError(f"--channels is for a model of one channel; this has {self.outputs} x {self.inputs}")
        paths = {(k, k): self.paths[0, 0] for k in range(channels)}
        return replace(self, inputs=channels, outputs=channels, paths=paths)


def bank_of_model(
    model: ChannelModel, order: int | None = None, tolerance: float | None = None, only_biquads: bool = False
) -> FilterBank:
    """State-space paths become biquads. Finite responses stay convolutions, unless reduced or `only_biquads`."""
    reducer: Reducer | None = None
    if order is not None or tolerance is not None:
        reducer = partial(reduce_system, order=order, tolerance=tolerance)
    elif only_biquads and isinstance(model.system, Fir) and len(model.system.taps) > _EXACT_TAPS:
        reducer = _reduced_by_default
    systems, figures = _systems(model, reducer)
    paths = {
        key: FilterPath(model.delay, taps=system.taps[:, 0, 0])
        if isinstance(system, Fir) and not only_biquads
        else FilterPath(model.delay, sos=to_sos(system))
        for key, system in systems.items()
    }
    return FilterBank(model.inputs, model.outputs, model.rate, paths, figures)


def bank_of_area(correction: Correction, rate: float | None, gain: float) -> FilterBank:
    """The correction for a listening area as it was designed, with this gain."""
    prefilter, paths = np.asarray(correction.prefilter), {}
    for k, sos in enumerate(correction.sections):
        taps, scaled = np.trim_zeros(prefilter[:, k, k], "b"), sos.copy()
        scaled[0, :3] *= gain
        delay = int(np.flatnonzero(taps)[0])
        paths[k, k] = FilterPath(delay, None if len(taps) == delay + 1 else taps[delay:], scaled)
    return FilterBank(len(paths), len(paths), rate, paths)


def _reduced_by_default(path: System) -> Reduction:
    try:
        return reduce_system(path, tolerance=DEFAULT_TOLERANCE, max_order=DEFAULT_MOST_STATES)
    except ToleranceNotMet as short:
        warnings.warn(
            f"{short.best.order} states leave an error of {short.best.error:.2%} in the sections. "
            "For less, give a higher --order, or use --format fir",
            StreamflowWarning,
            stacklevel=2,
        )
        return short.best


def _systems(model: ChannelModel, reducer: Reducer | None) -> tuple[dict[tuple[int, int], System], dict[str, Any]]:
    """The paths, each reduced by itself if there is a reducer, and the worst error of that."""
    system = model.system
    if not system.is_real:
        raise InputError("the model is complex, and this format holds real filters only")
    strength = np.abs(model.taps()).max(axis=0)
    paths: dict[tuple[int, int], System] = {}
    for i, j in np.argwhere(strength > _SILENT * strength.max()).tolist() or [[0, 0]]:
        if isinstance(system, Fir):
            paths[i, j] = Fir(system.taps[:, i, j])
        else:
            path = StateSpace(system.a, system.b[:, [j]], system.c[[i]], system.d[i, j])
            paths[i, j] = minimal_realization(path) if strength.size > 1 else path
    if reducer is None:
        return paths, {}
    reductions = {key: reducer(path) for key, path in paths.items()}
    error = max(each.error for each in reductions.values())
    return {key: each.system for key, each in reductions.items()}, {"error_db": 20 * np.log10(max(error, 1e-16))}

"""The model of a channel: what travels on a model edge, and what a model file holds."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.systems import Fir, System
from streamflow.storable import storable

MAX_RESPONSE_TAPS = 1 << 20
_NEGLIGIBLE_TAIL = 1e-14  # of the energy: below what 32-bit audio resolves

T = TypeVar("T")


def replace_unchecked(model: T, **changes: object) -> T:
    """`dataclasses.replace` without the checks, which cost more than a hop of learning does.

    The changes must be what the checks would have left: finite C-ordered arrays of the same shapes, frozen here.
    """
    for value in changes.values():
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
    made = object.__new__(type(model))
    vars(made).update(vars(model), **changes)
    return made


def _empty() -> Array:
    return np.zeros(0)


@storable("channel_model")
@dataclass(frozen=True, eq=False)
class ChannelModel:
    """`y = output_offset + system(u - input_offset)`, `delay` samples later. Change one with `dataclasses.replace`.

    Offsets, levels and names have one entry a channel; left out, they are zeros and "1", "2", ....
    """

    system: System
    delay: int = 0
    rate: float | None = None
    """Samples a second, or None where the data did not say."""
    input_offset: Array = field(default_factory=_empty)
    output_offset: Array = field(default_factory=_empty)
    input_level: Array = field(default_factory=_empty)
    """RMS of the inputs that the model was learned from; zero if unknown."""
    noise_level: Array = field(default_factory=_empty)
    """RMS of what the model leaves unexplained in each output; zero if unknown."""
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    error_db: float | None = None
    """The error on data not yet learned from, against the output. None for a model that was given, not learned."""
    drift_ppm: float = 0.0
    """How fast the delay was growing, in samples a million."""
    input_spectrum: Array = field(default_factory=_empty)
    """Power density of the inputs learned from, evenly from 0 to half the rate; its mean is their mean square."""
    uncertainty: Array = field(default_factory=_empty)
    """Variance of the frequency response, on the same grid. Both are empty if unknown."""

    def __post_init__(self) -> None:
        if self.delay < 0 or self.delay != int(self.delay):
            raise InputError(f"the delay must be a whole number of samples, zero or more; got {self.delay}")
        if self.rate is not None and not 0 < self.rate < np.inf:
            raise InputError(f"the rate must be positive; got {self.rate}")
        own = vars(self)
        own["delay"] = int(self.delay)
        m, p = self.inputs, self.outputs
        for name, count in (("input_offset", m), ("input_level", m), ("output_offset", p), ("noise_level", p)):
            own[name] = frozen_array(own[name] if np.size(own[name]) else np.zeros(count), name)
            if own[name].shape != (count,):
                raise InputError(f"{name} needs {count} value(s); got shape {own[name].shape}")
        for name, count in (("input_names", m), ("output_names", p)):
            own[name] = tuple(own[name]) or tuple(str(k + 1) for k in range(count))
            if len(own[name]) != count:
                raise InputError(f"{name} needs {count} name(s); got {len(own[name])}")
        for name in ("input_spectrum", "uncertainty"):
            own[name] = frozen_array(own[name], name)
            if own[name].ndim != 1 or np.any(own[name] < 0):
                raise InputError(f"{name} must be a list of powers, none negative")

    @property
    def inputs(self) -> int:
        return self.system.inputs

    @property
    def outputs(self) -> int:
        return self.system.outputs

    def taps(self, limit: int = MAX_RESPONSE_TAPS) -> Array:
        """The response after the bulk delay, (time, outputs, inputs), until it has died away or up to `limit`."""
        if isinstance(self.system, Fir):
            return self.system.taps[:limit]
        length = max(4096, 4 * self.system.order)
        length = limit if limit <= 2 * length else length
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                taps = self.system.impulse_response(length)
                remaining = np.cumsum(np.sum(np.abs(taps[::-1]) ** 2, axis=(1, 2)))[::-1]
            if not np.isfinite(remaining[0]):
                raise InputError("the model is unstable: its response grows without bound")
            needed = max(1, int(np.count_nonzero(remaining > _NEGLIGIBLE_TAIL * remaining[0])))
            if needed <= length * 3 // 4 or length == limit:
                return taps[:needed]
            length = min(limit, 4 * length)

"""The model of a channel: what travels on a model edge, and what a model file holds."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti import display
from streamflow.lti.systems import Fir, StateSpace, System
from streamflow.storable import storable

MAX_RESPONSE_TAPS = 1 << 20
MAX_PLACES = 64
_SHOWN_TAPS = 1 << 17  # 2.7 s at 48 kHz
_SHOWN_UNSTABLE_TAPS = 64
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


def length_without_tail(taps: Array, share: float) -> int:
    """The fewest first taps (time, outputs, inputs), at least one, that leave out at most this share of the energy."""
    remaining = np.cumsum(np.sum(np.abs(taps[::-1]) ** 2, axis=(1, 2)))
    return max(1, int(np.count_nonzero(remaining > share * remaining[-1])))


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
    places: tuple["ChannelModel", ...] = ()
    """The same loudspeakers as measured at each place where the microphone rested. A listening area fits them all."""

    def __post_init__(self) -> None:
        if not isinstance(self.system, StateSpace | Fir):
            raise InputError("a model's system must be a StateSpace or an Fir: for other forms use lti.as_model")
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
        own["places"] = tuple(self.places)
        if len(self.places) > MAX_PLACES:
            raise InputError(f"{len(self.places)} places are over the limit of {MAX_PLACES}")
        if not all(isinstance(place, ChannelModel) and place.inputs == m and not place.places for place in self.places):
            raise InputError(f"each place must be a model with {m} input(s), and no places of its own")

    @property
    def inputs(self) -> int:
        return self.system.inputs

    @property
    def outputs(self) -> int:
        return self.system.outputs

    def frequency_response(self, hz: ArrayLike) -> Array:
        """The complex response at these frequencies, with the bulk delay: (len(hz), outputs, inputs).

        For a model with no rate they are in cycles a sample.
        """
        cycles = np.atleast_1d(frozen_array(hz, "the frequencies")) / (self.rate or 1)
        if cycles.ndim != 1 or np.iscomplexobj(cycles):
            raise InputError("the frequencies must be one real number, or a list of them")
        if self.rate is None and np.any(np.abs(cycles) > 1):
            raise InputError("this model has no rate: give cycles a sample, or set one with lti.as_model(model, rate)")
        omega = 2 * np.pi * cycles
        return self.system.frequency_response(omega) * np.exp(-1j * omega * self.delay)[:, None, None]

    def _repr_svg_(self) -> str:
        """What a notebook shows: the gain and the impulse response of the first few paths."""
        system, rate = self.system, self.rate or 1
        stable = isinstance(system, Fir) or np.all(np.abs(system.poles()) < 1)
        with np.errstate(all="ignore"):
            taps = self.taps(_SHOWN_TAPS) if stable else system.impulse_response(_SHOWN_UNSTABLE_TAPS)
            taps = np.pad(np.nan_to_num(taps.real).clip(-1e300, 1e300), ((0, int(len(taps) < 2)), (0, 0), (0, 0)))
            hz = rate * np.geomspace(2.5e-4, 0.5, display.POINTS)  # from 12 Hz at 48 kHz
            gains = np.abs(self.frequency_response(hz))
        used = np.argwhere(taps.any(axis=0))[: display.MOST_CURVES]
        rows, columns = used.T if len(used) else ([0], [0])
        names = [f"in {self.input_names[j]}, out {self.output_names[i]}" for i, j in zip(rows, columns, strict=True)]
        facts = [f"{len(system.taps)} taps" if isinstance(system, Fir) else f"{system.order} states"]
        facts += [f"{self.delay}-sample delay"] + [f"{rate:g} Hz"] * bool(self.rate) + ["unstable"] * (not stable)
        facts += [] if self.error_db is None else [f"error {self.error_db:.1f} dB"]
        times = (self.delay + np.arange(len(taps))) / rate
        curves = hz, gains[:, rows, columns], times, taps[:, rows, columns]
        return display.response_svg(", ".join(facts), names, *curves, in_hz=self.rate is not None)

    _repr_html_ = _repr_svg_

    def taps(self, limit: int = MAX_RESPONSE_TAPS) -> Array:
        """The response after the bulk delay, (time, outputs, inputs), until it has died away or up to `limit`."""
        if isinstance(self.system, Fir):
            return self.system.taps[:limit]
        length = max(4096, 4 * self.system.order)
        length = limit if limit <= 2 * length else length
        while True:
            with np.errstate(over="ignore", invalid="ignore"):
                taps = self.system.impulse_response(length)
            if not np.isfinite(np.vdot(taps, taps)):
                raise InputError("the model is unstable: its response grows without bound")
            needed = length_without_tail(taps, _NEGLIGIBLE_TAIL)
            if needed <= length * 3 // 4 or length == limit:
                return taps[:needed]
            length = min(limit, 4 * length)

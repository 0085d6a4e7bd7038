"""A channel as it moved: models, and the frames from which they hold."""

import bisect
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.systems import Fir, StateSpace
from streamflow.storable import storable

__all__ = ["Trajectory"]

T = TypeVar("T")
MAX_START = 1 << 60
_VECTORS = ("input_offset", "output_offset", "input_level", "noise_level")


def _shared(model: ChannelModel) -> list[Array]:
    """What adaptation leaves alone."""
    system = model.system
    pair = [system.a, system.b] if isinstance(system, StateSpace) else []
    return [*pair, model.input_spectrum, model.uncertainty]


def _row(model: ChannelModel) -> Array:
    """What adaptation changes: the taps or C and D, the four vectors, the error (NaN for none) and the drift."""
    system = model.system
    readout = [system.taps] if isinstance(system, Fir) else [system.c, system.d]
    figures = [math.nan if model.error_db is None else model.error_db, model.drift_ppm]
    return np.concatenate([*readout, *(getattr(model, name) for name in _VECTORS), figures], axis=None)


@storable("trajectory_leg", "first count", starts="used_starts", rows="used_rows")
class Leg:
    """Models in a row that differ from `first` only in their rows. The arrays may have room for more than `count`."""

    def __init__(self, first: ChannelModel, starts: Array, rows: Array) -> None:
        self.first, self.starts, self.rows, self.count = first, starts, rows, len(starts)

    @property
    def used_starts(self) -> Array:
        return self.starts[: self.count]

    @used_starts.setter
    def used_starts(self, values: Array) -> None:
        self.starts = values

    @property
    def used_rows(self) -> Array:
        return self.rows[: self.count]

    @used_rows.setter
    def used_rows(self, values: Array) -> None:
        self.rows = values

    @property
    def nbytes(self) -> int:
        return self.count * (8 + self.rows[0].nbytes) + sum(each.nbytes for each in _shared(self.first))

    def takes(self, model: ChannelModel) -> bool:
        first = self.first
        if (type(model.system), model.system.order, model.delay) != (
            type(first.system),
            first.system.order,
            first.delay,
        ):
            return False
        return all(a is b or np.array_equal(a, b) for a, b in zip(_shared(model), _shared(first), strict=True))

    def append(self, model: ChannelModel, start: int) -> None:
        if self.count == len(self.starts):
            room = self.count + self.count // 4 + 4
            self.starts, self.rows = np.resize(self.starts, room), np.resize(self.rows, (room, self.rows.shape[1]))
        self.starts[self.count], self.rows[self.count] = start, _row(model)
        self.count += 1

    def model(self, index: int) -> ChannelModel:
        first, row, system = self.first, self.rows[index].copy(), self.first.system
        row.flags.writeable = False
        (p, m), (error_db, drift_ppm) = (first.outputs, first.inputs), row[-2:].tolist()
        at = len(row) - 2 * (m + p + 1)
        if isinstance(system, Fir):
            system = _with(system, {"taps": row[:at].reshape(-1, p, m)})
        else:
            c, d = row[: at - p * m].reshape(p, system.order), row[at - p * m : at].reshape(p, m)
            system = _with(system, {"c": c, "d": d})
        own: dict[str, Any] = {"system": system, "error_db": None if math.isnan(error_db) else error_db}
        for name, size in zip(_VECTORS, (m, p, m, p), strict=True):
            own[name], at = row[at : at + size], at + size
        return _with(first, own | {"drift_ppm": drift_ppm})


def _with(value: T, changes: dict[str, Any]) -> T:
    """`dataclasses.replace` without the checks, which the rows have passed and which cost more than all the rest."""
    made = object.__new__(type(value))
    vars(made).update(vars(value), **changes)
    return made


@storable("trajectory", "legs before nbytes")
class Trajectory:
    """Real models of one channel, each with the frame from which it holds. The first also holds before its frame.

    A model's output is that of all the input so far: delay, order and basis may differ from one to the next. Models
    that share those are kept as a row of coefficients each. All take the first one's rate and names.
    """

    def __init__(self, models: Iterable[SystemLike] = (), starts: Iterable[int] = ()) -> None:
        self.legs: list[Leg] = []
        self.before = [0]
        """The number of models before each leg, and of all."""
        self.nbytes = 0
        models, starts = list(models), list(starts)
        if len(models) != len(starts):
            raise InputError(f"a trajectory needs a start for each model; got {len(starts)} for {len(models)}")
        for model, start in zip(models, starts, strict=True):
            self.append(as_model(model), start)

    def __len__(self) -> int:
        return self.before[-1]

    def __getitem__(self, index: int) -> ChannelModel:
        index = range(len(self))[index]
        leg = bisect.bisect_right(self.before, index) - 1
        return self.legs[leg].model(index - self.before[leg])

    @property
    def starts(self) -> Array:
        """The frame from which each model holds."""
        return np.concatenate([np.zeros(0, np.int64), *(leg.starts[: leg.count] for leg in self.legs)])

    @property
    def order(self) -> int:
        """The most states that any model has."""
        return max((leg.first.system.order for leg in self.legs), default=0)

    @property
    def delay(self) -> int:
        """The longest bulk delay."""
        return max((leg.first.delay for leg in self.legs), default=0)

    def append(self, model: ChannelModel, start: int) -> None:
        """Add a model that holds from a later frame than the last one."""
        if not isinstance(model, ChannelModel) or not model.system.is_real:
            raise InputError(f"a trajectory holds real ChannelModels, and entry {len(self)} is not one")
        last = self.legs[-1] if self.legs else None
        least = last.starts[last.count - 1] + 1 if last else 0
        if not isinstance(start, int | np.integer) or not least <= start <= MAX_START:
            raise InputError(f"the starts must be whole frames that rise from 0; start {len(self)} is {start}")
        if last is not None:
            first = last.first
            if (model.inputs, model.outputs, model.rate) != (first.inputs, first.outputs, first.rate):
                raise InputError(f"model {len(self)} has other inputs, outputs or another rate than those before it")
            if last.takes(model):
                last.append(model, start)
                self.before[-1], self.nbytes = self.before[-1] + 1, self.nbytes + 8 + last.rows[0].nbytes
                return
            model = replace(model, input_names=first.input_names, output_names=first.output_names)
        self._add(Leg(model, np.array([start], np.int64), _row(model)[None]))

    def _add(self, leg: Leg) -> None:
        self.legs.append(leg)
        self.before.append(len(self) + leg.count)
        self.nbytes += leg.nbytes


def thinned(trajectory: Trajectory) -> Trajectory:
    """Every second model, from the first."""
    out = Trajectory()
    for leg, before in zip(trajectory.legs, trajectory.before, strict=False):
        kept = slice(before % 2, leg.count, 2)
        if len(leg.starts[kept]):
            out._add(Leg(leg.first, leg.starts[kept].copy(), leg.rows[kept].copy()))
    return out


def packed(trajectory: Trajectory) -> dict[str, Array]:
    """`starts`; `legs`, each a row of models, delay, taps (0 for state space), order and the two spectra's lengths;
    and `values`, which has for each leg what its models share and then their rows."""
    table, values = [], []
    for leg in trajectory.legs:
        first, system = leg.first, leg.first.system
        size = (len(system.taps), 0) if isinstance(system, Fir) else (0, system.order)
        table.append((leg.count, first.delay, *size, len(first.input_spectrum), len(first.uncertainty)))
        values += [*_shared(first), leg.rows[: leg.count]]
    return {"starts": trajectory.starts, "legs": np.array(table, np.int64), "values": np.concatenate(values, axis=None)}


def unpacked(last: ChannelModel, starts: Array, legs: Array, values: Array) -> Trajectory:
    """The inverse of `packed`, for arrays that may be damaged. `last` gives the channels, their names and the rate."""
    kinds = starts.dtype == legs.dtype == np.int64 and values.dtype == np.float64
    if not kinds or (starts.ndim, values.ndim, legs.shape[1:]) != (1, 1, (6,)) or not len(legs) or legs.min() < 0:
        raise InputError("its trajectory's arrays have the wrong types or shapes")
    if (
        sum(legs[:, 0].tolist()) != len(starts)
        or not legs[:, 0].all()
        or starts.min() < 0
        or np.any(np.diff(starts) <= 0)
    ):
        raise InputError("its trajectory's starts do not rise, or are not one for each model")
    out, m, p, at = Trajectory(), last.inputs, last.outputs, 0

    def take(*shape: int) -> Array:
        nonlocal at
        at += math.prod(shape)
        if at > len(values):
            raise InputError("its trajectory is cut short")
        return values[at - math.prod(shape) : at].reshape(shape)

    for count, delay, taps, n, *bins in legs.tolist():
        pair = () if taps else (take(n, n), take(n, m))
        spectrum, uncertainty = take(bins[0]), take(bins[1])
        rows = take(count, (taps * m if taps else n + m) * p + 2 * (m + p + 1))
        if np.isinf(rows).any() or np.isnan(rows).sum() != np.isnan(rows[:, -2]).sum():
            raise InputError("its trajectory holds values that are not finite")
        system = StateSpace(pair[0], pair[1], np.zeros((p, n))) if pair else Fir(np.zeros((taps, p, m)))
        outline = replace(last, system=system, delay=delay, input_spectrum=spectrum, uncertainty=uncertainty)
        out._add(Leg(outline, starts[len(out) : len(out) + count], rows))
    return out

"""The realization of a channel that was identified as a sequence of models."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.trajectory import Trajectory
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.doubling import stein_sum
from streamflow.timevarying.matrices import MAX_STATES, whole_number
from streamflow.timevarying.realization import Realization
from streamflow.timevarying.system import TimeVaryingSystem, system_of

MAX_FRAMES = 1 << 26
_MAX_NUMBERS = 1 << 28  # in all the different A
_FORGOTTEN = 1e-12  # the part of a state that a warm-up may leave out


@dataclass(eq=False)
class _Bank:
    """The states of one pair (A, B), fed `lag` frames late. They exist from frame `first` up to frame `end`."""

    a: Array
    b: Array
    lag: int
    first: int
    end: int
    heir_of: "_Bank | None" = None


@dataclass
class _Layout:
    """The state vector at one frame: `line` past inputs, newest first, then each bank."""

    line: int
    channels: int
    banks: list[_Bank]
    places: dict[_Bank, slice] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.size = self.line * self.channels
        for bank in self.banks:
            self.places[bank] = slice(self.size, self.size + len(bank.a))
            self.size += len(bank.a)

    def input_at(self, lag: int) -> slice:
        """The columns of [A B] that hold the input of `lag` frames ago; none if the line does not reach that far."""
        start = (lag - 1) * self.channels if lag else self.size
        return slice(start, start + self.channels * (lag <= self.line))


def from_models(
    models: Sequence[SystemLike] | Trajectory,
    starts: ArrayLike,
    frames: int,
    *,
    tail: int = 0,
    handover: Literal["warm", "project"] = "warm",
) -> TimeVaryingSystem:
    """The causal system whose output from frame `starts[j]` on is that of `models[j]`. The first start is 0.

    It maps `frames` frames of input to `frames + tail` frames of output, both flattened. Offsets are left out: this
    is the linear part. Orders, bases and delays may differ. The least delay costs no states, for step k takes the
    input of that many frames before; what a delay has beyond it is held in states.

    Models with the same A, B and delay share their states. For a model with others, `handover` chooses: "warm" runs
    them beside the old ones for as long as they remember, so that each model acts on all the input so far; "project"
    sets them to their least-squares estimate from the old ones, for white input, and adds no states.
    """
    frames, tail = whole_number(frames, "frames", 1, MAX_FRAMES), whole_number(tail, "tail", 0, MAX_FRAMES)
    if handover not in ("warm", "project"):
        raise InputError(f"handover must be 'warm' or 'project'; got {handover!r}")
    listed = isinstance(models, Sequence | Trajectory)
    models = [as_model(models[k]) for k in range(len(models))] if listed else []
    begins = _checked_starts(models, starts)
    begins = begins[begins < frames + tail]
    models = models[: len(begins)]
    delay = min(frames + tail, *(model.delay for model in models))
    steps = max(frames + tail, frames + delay)
    ends = np.append(begins[1:], steps)

    banks = _banks(models, begins, ends, delay, handover == "project")
    line = _line_lengths(models, banks, begins, ends, delay, steps)
    distinct = list(dict.fromkeys(bank for bank in banks if bank))
    firsts, lasts = (np.array([getattr(bank, name) for bank in distinct], np.int64) for name in ("first", "end"))
    changes = np.concatenate([firsts, lasts, 1 + np.flatnonzero(np.diff(line))])
    cuts = np.unique(np.concatenate([[0], changes, changes - 1]).clip(0, steps - 1))

    def layout(frame: int) -> _Layout:
        alive = [distinct[i] for i in np.flatnonzero((firsts <= frame) & (frame < lasts))]
        made = _Layout(int(line[frame]), models[0].inputs, alive)
        if made.size > MAX_STATES:
            raise InputError(
                f"the models need {made.size} states at frame {frame}, over the limit of {MAX_STATES}: reduce them, "
                "bring their delays closer together, or use handover='project'"
            )
        return made

    layouts = [layout(frame) for frame in cuts]
    if (numbers := sum(now.size**2 for now in layouts)) > _MAX_NUMBERS:
        raise InputError(
            f"the models' states change so often that they need {numbers:.2g} numbers, over the limit of "
            f"{_MAX_NUMBERS:.2g}: give them one basis, or use handover='project'"
        )
    updates = [_update(now, layout(frame + 1)) for frame, now in zip(cuts, layouts, strict=True)]
    output_cuts = np.union1d(cuts, begins)
    readouts = [
        _readout(layouts[i], models[j], banks[j], delay)
        for i, j in zip(_in_force(cuts, output_cuts), _in_force(begins, output_cuts), strict=True)
    ]
    step = np.arange(steps)
    inputs = models[0].inputs * ((step >= delay) & (step < delay + frames))
    outputs = models[0].outputs * (step < frames + tail)
    update = Diagonal.of(updates).take(_in_force(cuts, step))
    readout = Diagonal.of(readouts).take(_in_force(output_cuts, step)).corner(outputs)
    (a, b), (c, d) = (half.split_columns(half.columns - models[0].inputs) for half in (update, readout))
    return system_of(Realization(a, b.corner(None, inputs), c, d.corner(None, inputs)).closed())


def _in_force(starts: Array, frames: Array) -> Array:
    return np.searchsorted(starts, frames, side="right") - 1


def _checked_starts(models: Sequence[ChannelModel], starts: ArrayLike) -> Array:
    if not models:
        raise InputError("the models must be a list of ChannelModel or of systems, and not an empty one")
    begins = np.asarray(starts)
    if begins.shape != (len(models),) or begins.dtype.kind not in "iu":
        raise InputError(f"the starts must be {len(models)} whole number(s), one for each model")
    begins = begins.astype(np.int64)
    if begins[0] != 0 or np.any(np.diff(begins) <= 0):
        raise InputError("the starts must begin at frame 0 and rise")
    for j, model in enumerate(models):
        if (model.inputs, model.outputs) != (models[0].inputs, models[0].outputs):
            raise InputError(
                f"model {j} has {model.inputs} input(s) and {model.outputs} output(s), "
                f"but model 0 has {models[0].inputs} and {models[0].outputs}"
            )
    if len(rates := {model.rate for model in models} - {None}) > 1:
        raise InputError(f"the models have different rates: {', '.join(sorted(map(str, rates)))}")
    return begins


def _banks(models: Sequence[ChannelModel], begins: Array, ends: Array, delay: int, project: bool) -> list[_Bank | None]:
    """The bank of each model. An FIR has none: it reads the line of past inputs."""
    banks: list[_Bank | None] = []
    latest: dict[tuple[object, ...], _Bank] = {}
    memories: dict[tuple[object, ...], int] = {}
    for model, begin, end in zip(models, begins.tolist(), ends.tolist(), strict=True):
        system, lag = model.system, model.delay - delay
        if not isinstance(system, StateSpace) or not system.order:
            banks.append(None)
            continue
        key = (system.a.tobytes(), system.b.tobytes(), system.order, lag)
        if key not in memories:
            memories[key] = _memory(system.a)
        if memories[key] >= MAX_FRAMES and project:
            raise InputError(f"model {len(banks)} is not stable, so its states cannot be projected")
        before = banks[-1] if project and banks else None
        first = begin if before else max(0, begin - memories[key] - lag)
        if key not in latest or latest[key].end < first:
            latest[key] = _Bank(system.a, system.b, lag, first, end, before)
        latest[key].end = end
        banks.append(latest[key])
    return banks


def _memory(a: Array) -> int:
    """A number of frames after which the state has died away, to within an eighth of the least such number."""
    powers = [a]
    with np.errstate(over="ignore", invalid="ignore"):
        while not np.abs(powers[-1]).max() <= _FORGOTTEN:
            if 1 << len(powers) > MAX_FRAMES:
                return MAX_FRAMES
            powers.append(powers[-1] @ powers[-1])
    level, reached, frames = max(0, len(powers) - 5), np.eye(len(a)), 0
    while np.abs(reached).max() > _FORGOTTEN and frames < 1 << (len(powers) - 1):
        reached, frames = reached @ powers[level], frames + (1 << level)
    return frames


def _line_lengths(
    models: Sequence[ChannelModel], banks: list[_Bank | None], begins: Array, ends: Array, delay: int, steps: int
) -> Array:
    """How many past inputs the state holds at each frame: each is kept from the moment it comes in."""
    needs = {(bank.first, bank.end, bank.lag) for bank in banks if bank}
    for model, begin, end in zip(models, begins, ends, strict=True):
        length = len(model.system.taps) - 1 if isinstance(model.system, Fir) else 0
        needs.add((begin, end, model.delay - delay + length))
    line = np.zeros(steps + 1, np.int64)
    for first, end, length in needs:
        stretch = line[max(0, first - length) : end]
        np.maximum(stretch, length, out=stretch)
    return line


def _update(now: _Layout, following: _Layout) -> Array:
    """[A B] from one layout to the next."""
    kind = np.result_type(float, *(m for bank in now.banks + following.banks for m in (bank.a, bank.b)))
    out = np.zeros((following.size, now.size + now.channels), kind)
    for lag in range(min(following.line, now.line + 1)):
        out[following.input_at(lag + 1), now.input_at(lag)] = np.eye(now.channels)
    for bank in following.banks:
        source = bank if bank in now.places else bank.heir_of
        if source is not None and source in now.places:
            rows = np.zeros((len(source.a), out.shape[1]), kind)
            rows[:, now.places[source]], rows[:, now.input_at(source.lag)] = source.a, source.b
            out[following.places[bank]] = rows if source is bank else _projection(source, bank) @ rows
    return out


def _readout(now: _Layout, model: ChannelModel, bank: _Bank | None, delay: int) -> Array:
    """[C D] of one model in a layout."""
    system = model.system
    out = np.zeros((model.outputs, now.size + now.channels), float if system.is_real else complex)
    for lag, tap in enumerate(system.taps if isinstance(system, Fir) else [system.d], model.delay - delay):
        out[:, now.input_at(lag)] = tap
    if bank and isinstance(system, StateSpace):
        out[:, now.places[bank]] = system.c
    return out


def _projection(old: _Bank, new: _Bank) -> Array:
    """The matrix that best estimates the new states from the old, when both are driven by one white input."""
    cross = _covariance(new, old)
    if new.lag < old.lag:
        cross = np.linalg.matrix_power(new.a, old.lag - new.lag) @ cross
    else:
        cross = cross @ np.linalg.matrix_power(old.a, new.lag - old.lag).conj().T
    return cross @ np.linalg.pinv(_covariance(old, old), hermitian=True)


def _covariance(one: _Bank, other: _Bank) -> Array:
    return stein_sum(one.a, one.b @ other.b.conj().T, other.a.conj().T)

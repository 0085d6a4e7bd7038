"""Runs the exact inverse on a stream: from models to the smoother's terms, and from its sweeps to frames out."""

import itertools

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.recovery import NOISE_IF_UNKNOWN_DB
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.tib import to_tib
from streamflow.stages.filtering.blocks import zero_non_finite
from streamflow.stages.moving.layout import Structure
from streamflow.stages.moving.limits import MAX_STATES, MAX_WARM_UP_FRAMES
from streamflow.stages.moving.smoother import Smoother
from streamflow.storable import storable

_SWEEPS = 8  # over each frame, so it gets at least seven eighths of the look-ahead
_FORGOTTEN = 1e-11
_LEAST_NOISE = 1e-6  # of the output


def memory_of(a: Array) -> int:
    """A power of two of frames in which the states die away, or the first past what a warm-up can have."""
    frames = 1
    while frames <= MAX_WARM_UP_FRAMES and np.abs(a).max(initial=0) > _FORGOTTEN:
        a, frames = a @ a, 2 * frames
    return frames


def require_small_and_real(system: StateSpace | Fir) -> None:
    if system.order > MAX_STATES or not system.is_real:
        raise InputError(f"the exact method takes real models of up to {MAX_STATES} states; got {system.order}")


@storable("moving_terms")
class Terms:
    """Puts models in terms where the inputs and the noise have unit variance, and the states are balanced.

    The inputs' operating point and their sizes against one another are those of the `reference` model.
    """

    def __init__(self, reference: ChannelModel, snr_db: float | None) -> None:
        self.snr_db, self.offset = snr_db, reference.input_offset
        self.units = reference.input_level if reference.input_level.all() else np.ones(reference.inputs)
        self.given: tuple[int, Array, Array] | None = None
        self.structure: Structure | None = None
        self.to_balanced: Array = np.zeros(0)
        self.at_rest: Array = np.zeros(0)

    def of(self, model: ChannelModel) -> tuple[Structure, Array, Array, Array]:
        """The structure, the rows that read it, and the offset and the size of the noise in each output."""
        system = model.system
        require_small_and_real(system)
        if isinstance(system, Fir):
            rows = (system.taps * self.units).swapaxes(0, 1).reshape(model.outputs, -1)
            taps, nothing = len(system.taps), (np.zeros((0, 0)), np.zeros((0, model.inputs)))
            structure, steady = Structure.of(model.delay, taps, *nothing, taps), system.taps.sum(axis=0)
        else:
            structure = self._structure(system, model.delay)
            rows = np.concatenate([system.d * self.units, system.c @ self.to_balanced], axis=1)
            steady = system.d + system.c @ self.at_rest
        noise = self._noise(model, rows)
        return (
            structure,
            rows / noise[:, None],
            model.output_offset + steady @ (self.offset - model.input_offset),
            noise,
        )

    def _structure(self, system: StateSpace, delay: int) -> Structure:
        given, a, b = self.given, system.a, system.b
        if self.structure and given and given[0] == delay and _same(given[1], a) and _same(given[2], b):
            return self.structure
        # One factor for all inputs is left to the readout, so that a TIB pair keeps its coordinates.
        scale, identity = self.units.max(), np.eye(len(a))
        balanced = to_tib(StateSpace(a, b * (self.units / scale), identity))[1] if len(a) else system
        self.to_balanced, self.at_rest = balanced.c[: len(a)] * scale, np.linalg.solve(identity - a, b)
        self.given, self.structure = (
            (delay, a, b),
            Structure.of(delay, 1, balanced.a, balanced.b, memory_of(balanced.a)),
        )
        return self.structure

    def _noise(self, model: ChannelModel, rows: Array) -> Array:
        """By the rules of `signal_and_noise`, which would work out each model's whole response."""
        heard = np.sqrt((rows * rows).sum(axis=1))
        if not heard.all():
            heard = np.where(heard > 0, heard, heard.max() or 1.0)
        if self.snr_db is None and model.input_level.all() and model.noise_level.any():
            return np.maximum(
                model.noise_level * (model.inputs / (model.input_level / self.units).sum()), _LEAST_NOISE * heard
            )
        return heard * 10 ** ((NOISE_IF_UNKNOWN_DB if self.snr_db is None else -self.snr_db) / 20)


def _same(one: Array, other: Array) -> bool:
    return one is other or np.array_equal(one, other)


@storable("exact_inverse")
class ExactInverse:
    """Gives the input `latency` frames late, from frame `start` on. Sweeps fall on frames that the models fix.

    A sample that is not finite counts as not heard.
    """

    def __init__(self, terms: Terms, first: ChannelModel, start: int, latency: int) -> None:
        self.terms, self.latency = terms, latency
        self.structure, self.readout, self.offset, self.noise = terms.of(first)
        self.smoother = Smoother(start, self.structure, self.readout)
        self.ready = np.zeros((0, first.inputs))
        """The estimates that come out next."""

    def use(self, model: ChannelModel) -> None:
        self.structure, self.readout, self.offset, self.noise = self.terms.of(model)
        self.smoother.use(self.structure, self.readout)

    def process(self, block: Array) -> Array:
        clean, missing = zero_non_finite(block)
        scaled = (clean - self.offset) / self.noise
        if not missing:
            return self._inverted(scaled)
        heard, parts = clean == block, []
        cuts = [0, *(1 + np.flatnonzero(np.any(heard[1:] != heard[:-1], axis=1))), len(block)]
        for start, stop in itertools.pairwise(cuts):
            self.smoother.use(self.structure, self.readout * heard[start, :, None])
            parts.append(self._inverted(scaled[start:stop]))
        self.smoother.use(self.structure, self.readout)
        return np.concatenate(parts)

    def _inverted(self, block: Array) -> Array:
        smoother, done, out = self.smoother, 0, np.zeros((len(block), self.ready.shape[1]))
        while done < len(block):
            next_out = smoother.position - self.latency
            early = smoother.origin - next_out
            frames = min(len(block) - done, early if early > 0 else len(self.ready) or 1)
            smoother.feed(block[done : done + frames])
            if early <= 0:
                if not len(self.ready):
                    hop = max(1, abs(self.latency - smoother.structure.delay) // _SWEEPS)
                    self.ready = self._estimates(next_out, next_out + hop)
                out[done : done + frames], self.ready = self.ready[:frames], self.ready[frames:]
            done += frames
        return out

    def _estimates(self, first: int, stop: int) -> Array:
        return self.smoother.inputs(first, stop) * self.terms.units + self.terms.offset

    def flush(self) -> Array:
        """The last `latency` frames. Nothing is assumed of what the channel would have given next."""
        stop = self.smoother.position
        first = min(stop, max(self.smoother.origin, stop - self.latency + len(self.ready)))
        known = np.concatenate([self.ready, self._estimates(first, stop)])[: self.latency]
        return np.pad(known, ((self.latency - len(known), 0), (0, 0)))

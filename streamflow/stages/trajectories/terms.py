"""A model in balanced terms, in which one model of a trajectory can follow another."""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.inversion.recovery import NOISE_IF_UNKNOWN_DB
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.stages.trajectories.layout import Structure
from streamflow.stages.trajectories.limits import MAX_STATES, MAX_WARM_UP_FRAMES
from streamflow.storable import storable

_FORGOTTEN = 1e-11  # of a state: what is left of it is below the rounding errors of the recursion
_LEAST_NOISE = 1e-6  # of the output's RMS, which keeps the equations well conditioned


def memory_of(a: Array) -> int:
    """A power of two of frames in which the states die away, or the first past what a warm-up can have."""
    frames = 1
    while frames <= MAX_WARM_UP_FRAMES and np.abs(a).max(initial=0) > _FORGOTTEN:
        a, frames = a @ a, 2 * frames
    return frames


def require_small_and_real(system: StateSpace | Fir) -> None:
    if system.order > MAX_STATES or not system.is_real:
        raise InputError(f"the exact method takes real models of up to {MAX_STATES} states; got {system.order}")


@storable("moving_terms", "snr_db offset units")
class Terms:
    """Puts models in terms where the inputs and the noise have unit variance, and the states are balanced.

    The inputs' operating point and their sizes against one another are those of the `reference` model.
    """

    def __init__(self, reference: ChannelModel, snr_db: float | None) -> None:
        self.snr_db, self.offset = snr_db, reference.input_offset
        self.units = reference.input_level if reference.input_level.all() else np.ones(reference.inputs)
        self.rebuild()

    def rebuild(self) -> None:
        """Empty the cache of the last delay and pair, and of what was derived from them."""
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

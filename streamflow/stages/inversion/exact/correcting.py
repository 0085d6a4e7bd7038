"""The exact inverse before a moving channel: the drive that makes the channel's output follow the signal.

It is the least-squares problem of recovery, with the wanted output in place of the heard one. A saved trajectory counts
the frames of the signal, whatever the look-ahead, and is read ahead by the channel's own delay.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.kernels.varying.constant import run_stage
from streamflow.lti.bands import default_band, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.buffers.blocks import crossfade, for_kernels, zero_non_finite
from streamflow.stages.inversion.exact.objective import Objective, Target, outside_band_sections, target_of
from streamflow.stages.inversion.exact.pacing import paced
from streamflow.stages.inversion.exact.smoother import Smoother
from streamflow.stages.inversion.exact.switching import SwitchedInverse
from streamflow.stages.trajectories.layout import Structure
from streamflow.storable import storable

_HOPS = 16  # in a look-ahead; a frame is faded from one sweep to the next, and so gets at least seven eighths of it
_TARGET_MODELS = 65  # of a trajectory, evenly spread in time, that set the level and the delay


@storable("exact_correction", "objective latency stage state past ready overlap smoother delays weight")
class ExactCorrection:
    """Gives the drive `latency` frames late, from frame `start` on. Sweeps fall on fixed frames."""

    def __init__(self, objective: Objective, routings: tuple[Array, Array], latency: int) -> None:
        """`routings` take the plain signal to the channel's inputs, and the wanted one to its outputs."""
        self.objective, self.latency, penalty = objective, latency, objective.penalty
        to_inputs, to_outputs = routings
        inputs, unread = len(to_inputs), np.zeros((len(to_outputs), penalty.order))
        self.stage: Array = np.block(
            [[penalty.a, penalty.b @ to_inputs], [unread, to_outputs], [penalty.c, penalty.d @ to_inputs]]
        )
        """[A B; C D] from the signal to what the rows aim at: itself at each output, and W times the plain drive."""
        self.state = np.zeros(penalty.order)
        self.past = np.zeros((0, len(self.stage) - penalty.order))
        """The latest frames of what each row aims at, before its delay."""
        self.ready = self.overlap = np.zeros((0, inputs))
        """The drive that comes out next, and the last sweep's estimate of the hop after it."""

    def start(self, position: int, model: ChannelModel, target: Target, common_delay: int) -> None:
        self.smoother = Smoother(position, *self._terms(model, target, common_delay))

    def use(self, model: ChannelModel, target: Target, common_delay: int) -> None:
        """`common_delay` is the part of the model's delay that is left to the channel."""
        self.smoother.use(*self._terms(model, target, common_delay))

    def _terms(self, model: ChannelModel, target: Target, common_delay: int) -> tuple[Structure, Array]:
        delay = model.delay - common_delay
        delays = np.append(target.delays - common_delay, np.full(self.past.shape[1] - model.outputs, delay))
        if delays.max() > self.latency:
            raise InputError(f"the look-ahead must cover the {delays.max()} frames by which the main sound comes late")
        structure, rows, self.weight = self.objective.of(model, delay, target.levels)
        self.delays = delays
        return structure, rows

    def process(self, block: Array) -> Array:
        wanted = self._wanted(zero_non_finite(block)[0])
        out, self.ready = paced(self.smoother, wanted, self.latency, self.ready, self._sweep)
        return out

    def _wanted(self, block: Array) -> Array:
        if not len(block):
            return self.past[:0]
        fresh = np.empty((len(block), self.past.shape[1]))
        run_stage(self.stage, self.state, for_kernels(block), fresh)
        missing = np.zeros((max(0, self.delays.max() - len(self.past)), self.past.shape[1]))
        history = np.concatenate([missing, self.past, fresh])
        frames = np.arange(len(history) - len(block), len(history))[:, None] - self.delays
        self.past = history[len(history) - min(len(history), self.latency) :]
        return self.weight * history[frames, np.arange(len(self.delays))]

    def _sweep(self, first: int) -> Array:
        """Two sweeps differ by what the later one has seen more. Without the fade that step would be a click."""
        hop = self.latency // _HOPS
        if not hop:
            return self.smoother.inputs(first, first + 1)
        fresh, following = np.split(self.smoother.inputs(first, first + 2 * hop), 2)
        self.smoother.needed_from = first + hop
        faded = crossfade(self.overlap, fresh, 0, hop) if len(self.overlap) else fresh
        self.overlap = following
        return faded


@storable(
    "switched_correction",
    "latency fade snr_db line routing exact position swaps failures failure faded bypassed inverting band "
    "max_boost_db target outline common_delay next_model",
)
class SwitchedCorrection(SwitchedInverse):
    """The exact correction as a node runs it. With a trajectory, call `follow` first, and pass it with every block."""

    exact: ExactCorrection | None  # type: ignore[assignment]

    def __init__(
        self,
        inputs: int,
        signals: int,
        latency: int,
        fade: int,
        rate: float,
        band_hz: tuple[float, float] | None,
        max_boost_db: float,
    ) -> None:
        super().__init__(inputs, signals, latency, fade, None)
        low, high = band_hz or default_band(rate)
        self.band, self.max_boost_db = (2 * low / rate, 2 * high / rate), max_boost_db
        self.target: Target | None = None
        self.outline = (0, 0)
        """The delay and the order of the learned model for which `target` was found."""
        self.common_delay: int | None = None
        """The least delay in the trajectory that is followed, if one is."""
        self.next_model = 0
        run_stage(np.zeros((1, 1)), np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)))  # loads the kernel

    def follow(self, trajectory: Trajectory, trusted: bool) -> None:
        """One level and one delay serve the whole trajectory. Offers then only say that the models are trusted."""
        starts = trajectory.starts
        sample = np.searchsorted(starts, np.linspace(starts[0], starts[-1], _TARGET_MODELS), side="right") - 1
        models = {k: trajectory[k] for k in set(sample.tolist())}
        self.target = target_of([models[k] for k in sample] if len(models) > 1 else [trajectory[0]], self.band)
        self.common_delay = min(leg.first.delay for leg in trajectory.legs)
        if trajectory.delay - self.common_delay > self.latency:
            spread = trajectory.delay - self.common_delay
            raise InputError(f"the look-ahead must cover the {spread} frames by which the channel's delay varies")
        self._start(trajectory[0], self.target, self.common_delay)
        self.next_model, self.inverting = 1, trusted

    def offer(self, model: ChannelModel) -> None:
        if self.common_delay is not None:
            self.inverting = True
            return
        try:
            outline = model.delay, model.system.order
            target = self.target if self.target and outline == self.outline else target_of([model], self.band)
            (self.exact.use if self.exact else self._start)(model, target, model.delay)
        except InputError as error:
            self.failures, self.failure = self.failures + 1, str(error)
        else:
            self.target, self.outline = target, outline
            self.inverting, self.swaps = True, self.swaps + 1

    def _start(self, model: ChannelModel, target: Target, common_delay: int) -> None:
        """The first model is also run over the frames that have come in and not yet gone out."""
        if self.routing.shape[1] not in (1, model.outputs):
            raise InputError("the exact method needs one signal, or one for each of the channel's outputs")
        held, filters = min(self.latency, self.position), outside_band_sections(self.band)
        routings = self.routing, plain_routing(model.outputs, self.routing.shape[1])
        exact = ExactCorrection(Objective(filters, model.inputs, self.max_boost_db), routings, self.latency)
        exact.start(self.position - held, model, target, common_delay)
        exact.process(np.roll(self.line.ring, -self.line.oldest, axis=0)[self.latency - held :])
        self.exact = exact

    def process(self, block: Array, trajectory: Trajectory | None = None) -> Array:
        if trajectory is None or self.exact is None or self.target is None or self.common_delay is None:
            return super().process(block)
        due = trajectory.starts[self.next_model :] - (self.position + self.common_delay)
        pieces, done = [], 0
        for frame in np.maximum(due[: np.searchsorted(due, len(block))], 0).tolist():
            pieces.append(self.exact.process(block[done:frame]))
            self.exact.use(trajectory[self.next_model], self.target, self.common_delay)
            self.next_model, self.swaps, done = self.next_model + 1, self.swaps + 1, frame
        pieces.append(self.exact.process(block[done:]))
        return self._mixed(self.line.process(block), np.concatenate(pieces))

    def flush(self, trajectory: Trajectory | None = None) -> Array:
        """The last `latency` frames, for a signal that goes on in silence."""
        return self.process(np.zeros_like(self.line.ring), trajectory)

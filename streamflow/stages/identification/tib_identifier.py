"""Node `tib_identifier`."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.lti.description import size_of
from streamflow.stages.buffers.blocks import for_kernels, zero_non_finite
from streamflow.stages.contract import (
    MAX_SECONDS,
    Context,
    Format,
    ModelFormat,
    ParamError,
    Params,
    ReadPath,
    Signal,
    Stage,
)
from streamflow.stages.gaps import is_gap
from streamflow.stages.identification.saved_model import starting_model

if TYPE_CHECKING:
    from streamflow.stages.identification.tracker import Tracker

MAX_ORDER, MAX_TAPS, MAX_PATHS, MAX_HISTORY = 1024, 1 << 18, 64, 1 << 27
_RINGING_S = 0.25  # of a hum notch, and of a channel that is not known yet

Number = float | tuple[float, float]


class TibIdentifierParams(Params):
    input: Signal
    """The node whose signal goes into the channel."""
    output: Signal
    """The node whose signal came out of it."""
    structure: Literal["auto", "tib", "fir"] = "auto"
    """`auto` takes a TIB model if one of up to 128 states is as good as a long FIR, and the FIR otherwise."""
    order: int | None = Field(None, ge=0, le=MAX_ORDER)
    """Ask for a TIB model of at most this many states, the bulk delay aside."""
    poles: list[Number] | None = Field(None, max_length=MAX_ORDER)
    """Fix the poles of a TIB model: a list of real numbers, and of [real, imaginary] for each conjugate pair."""
    null_vectors: list[list[float]] | None = None
    """With `poles` and several inputs: a direction among the inputs for each entry. By default each input in turn."""
    taps: int | None = Field(None, ge=1, le=MAX_TAPS)
    """Ask for an FIR of exactly this length."""
    max_taps: int = Field(65536, ge=2, le=MAX_TAPS)
    """The longest response to consider."""
    tolerance_db: float = Field(-60, ge=-120, le=0)
    """An error this far below the output is not worth more states or taps."""
    delay: int | None = Field(None, ge=0, le=1 << 22)
    """Fix the bulk delay, in frames."""
    max_delay_s: float = Field(4, ge=0, le=MAX_SECONDS)
    """The longest bulk delay to look for. The default covers loudspeakers on a network."""
    drift: bool = True
    """Remove drift between the two clocks, up to 400 ppm; not with a fixed delay or a memory under 0.5 s."""
    coupling: Literal["full", "separate"] = "full"
    """Whether every input reaches every output, or each only its own."""
    algorithm: Literal["least_squares", "nlms"] = "least_squares"
    """How a TIB model adapts. NLMS never solves, but converges slowly on coloured signals."""
    step: float = Field(0.1, gt=0, lt=2)
    """The step size of NLMS."""
    memory_s: float | None = Field(None, gt=0, le=1e12)
    """The time constant of forgetting; by default 10 s, and at least 40,000 frames. Silence does not count."""
    regularisation: float = Field(1e-3, ge=0, le=1)
    """How firmly least squares keeps what the input has stopped exciting. With 0 the solution is exact."""
    refresh_s: float = Field(4, ge=0, le=MAX_SECONDS)
    """The longest time between refreshes while they keep helping. 0 turns them off; then give the structure."""
    keep_refreshing: bool = False
    """Refresh every `refresh_s` even when that has stopped helping, for a channel that moves by less than the noise."""
    window_s: float | None = Field(None, gt=0, le=MAX_SECONDS)
    """How much raw data a refresh fits; by default 12 s, or four memories if that is less, but at least 2 s."""
    hold: bool | None = None
    """Stop learning while the error is far above the usual, until a refresh has told a disturbance from a change of the
    channel. By default on, unless refresh is off or the memory is under half a second."""
    hum_hz: float | None = Field(None, ge=10, le=1000)
    """The mains frequency. It and its harmonics up to 1 kHz are left out of the learning, and out of the residual."""
    start_from: ReadPath | None = None
    """A model file to begin with. One at another audio rate is resampled, and a mono one serves any channels."""
    frozen: bool = False
    """Predict, but learn nothing. The summary then has the error while frozen, beside the one that the model had."""
    freeze_at_s: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """Become frozen at this time."""


class TibIdentifier(Stage[TibIdentifierParams]):
    """Learns the channel between two signals, and publishes models of it.

    Its signal out is the residual: each frame's error before the model has learned from it. While learning is
    held, the prediction in it is turned down as far as the output has been. In a gap it is zero.
    """

    Params = TibIdentifierParams
    state_names = ("trackers", "parts", "position", "non_finite", "latest", "notches", "aftermath")
    pads_short_inputs = False
    tunable = ("frozen",)
    aftermath: tuple[tuple[int, int], ...] = ()
    """The stretches of output frames, now or to come, that a gap before them spoils."""

    def plan(self, inputs: list[Format]) -> Format:
        params, (given, heard) = self.params, inputs
        self._formats, self._separate = inputs, params.coupling == "separate" and given.channels > 1
        if params.coupling == "separate" and given.channels != heard.channels:
            message = f"separate channels need one output for each input; got {given.channels} and {heard.channels}"
            raise ParamError("coupling", message, "Use 'full'.")
        self._shape = (1, 1) if self._separate else (given.channels, heard.channels)
        if given.channels * self._shape[1] > MAX_PATHS:
            raise ParamError("input", f"{given.channels} x {heard.channels} channels are over {MAX_PATHS} paths")
        self._check_structure()
        self._check_sizes(given.rate, given.channels + 2 * heard.channels)
        path = params.start_from
        self._start = starting_model(path, given, heard, self._separate, MAX_TAPS) if path else None
        lengths = [one.frames for one in inputs if one.frames is not None]
        return replace(heard, frames=min(lengths, default=None))

    def _check_structure(self) -> None:
        params = self.params
        as_tib = params.structure == "tib" or params.order is not None or params.poles is not None
        if (as_tib or params.algorithm == "nlms") and (params.structure == "fir" or params.taps):
            raise ParamError("taps", "this asks for a TIB model and an FIR at once", "Keep the keys of one of them.")
        if params.poles is not None and params.order is not None:
            raise ParamError("order", "the poles fix the order", "Give one of them.")
        if any(np.linalg.norm(pole) >= 1 for pole in params.poles or ()):
            raise ParamError("poles", "a pole lies on or outside the unit circle", "Keep each magnitude under 1.")
        if params.null_vectors is not None:
            fitting = [len(vector) == self._shape[0] and any(vector) for vector in params.null_vectors]
            if len(fitting) != len(params.poles or ()) or not all(fitting):
                raise ParamError(
                    "null_vectors", f"give one non-zero list of {self._shape[0]} for each entry of 'poles'"
                )
        known = params.poles is not None or params.order is not None or params.taps or params.start_from
        if not params.refresh_s and not known:
            raise ParamError("refresh_s", "without refresh nothing finds a structure", "Give order, poles or taps.")
        if params.frozen and not params.start_from:
            raise ParamError("frozen", "frozen from the start, it would never have a model", "Give 'start_from' too.")

    def _check_sizes(self, rate: float, channels: int) -> None:
        for key in ("window_s", "max_delay_s"):
            if (getattr(self.params, key) or 12) * rate * channels > MAX_HISTORY:
                raise ParamError(key, f"this would keep more than {MAX_HISTORY:,} samples", "Make it shorter.")
        if (self.params.hum_hz or 0) > 0.45 * rate:
            raise ParamError("hum_hz", f"this is too high for a rate of {rate:g} Hz")
        if (self.params.memory_s or math.inf) * rate < 8:
            raise ParamError("memory_s", "this is under 8 frames", f"Use at least {8 / rate:.3g}.")

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return ModelFormat(inputs[0].rate, inputs[0].channels, inputs[1].channels)

    def prepare(self, context: Context) -> None:
        from streamflow.stages.identification.hum import Notches
        from streamflow.stages.identification.setup import make_trackers

        rate, count = self._formats[0].rate, self._formats[0].channels if self._separate else 1
        self._jobs = context.jobs
        self.trackers: list[Tracker] = make_trackers(self.params, rate, self._shape, count, self._start)
        hum = self.params.hum_hz
        self.notches = [Notches(hum, rate, one.channels) for one in self._formats] if hum else []
        self._hop = self.trackers[0].settings.hop
        self._freeze_at = math.inf if self.params.freeze_at_s is None else self.params.freeze_at_s * rate
        self.parts: list[ChannelModel | None] = [None] * count
        self.position, self.non_finite, self.latest = 0, 0, self._start
        self.freeze(self.params.frozen)
        if self._start is not None:
            self.publish(self._start, 0)

    def freeze(self, frozen: bool) -> None:
        """Stop or resume learning, between blocks."""
        for tracker in self.trackers:
            tracker.frozen = frozen

    def retune(self, params: TibIdentifierParams) -> None:
        if params.frozen != self.params.frozen:
            self.freeze(params.frozen)
        self.params = params

    def refresh_now(self) -> None:
        """Start a refresh with the next hop that has a signal."""
        for tracker in self.trackers:
            tracker.schedule.due = tracker.schedule.seen

    def process(self, *blocks: Array) -> Array:
        (inputs, bad_inputs), (outputs, bad_outputs) = zero_non_finite(blocks[0]), zero_non_finite(blocks[1])
        gaps = [is_gap(block) for block in blocks] if bad_inputs or bad_outputs else []
        if gaps:
            self.non_finite += bad_inputs + bad_outputs - sum(int(gap.sum()) for gap in gaps)
        if self.notches:
            inputs, outputs = self.notches[0].process(inputs), self.notches[1].process(outputs)
        inputs, outputs, errors = for_kernels(inputs), for_kernels(outputs), np.empty(outputs.shape)
        frames, done, hop = len(inputs), 0, self._hop
        while done < frames:
            end = min(frames, done + hop - self.position % hop)
            for column, tracker in enumerate(self.trackers):
                tracker.feed(inputs, outputs, errors, column, done, end)
            if gaps:
                self._note_damage([block[done:end] for block in blocks], [bool(gap[done:end].any()) for gap in gaps])
            self.position += end - done
            done = end
            if self.position % hop == 0:
                if self.position - hop <= self._freeze_at < self.position:
                    self.freeze(True)
                if self.aftermath:
                    self._skip_aftermath()
                changed = [tracker.end_hop(self._jobs) for tracker in self.trackers]
                if any(changed):
                    self._publish(changed)
        if gaps:
            errors[gaps[1]] = 0.0
        return errors

    def _note_damage(self, parts: list[Array], has_gap: list[bool]) -> None:
        """For the input and the output of the next frames, which lie in one hop."""
        rate, start = self._formats[0].rate, self.position - self.position % self._hop
        stretches = [(start, start + self._hop)] if any(zero_non_finite(part)[1] for part in parts) else []
        if has_gap[0]:  # the channel answers to what was really there, for as long as it rings
            for tracker in self.trackers:
                first = start + int(tracker.timing.at(start))
                ringing = len(tracker.estimate.taps) if tracker.estimate else round(_RINGING_S * rate)
                stretches.append((first, first + self._hop + ringing))
        if any(has_gap) and self.notches:
            stretches.append((start, start + self._hop + round(_RINGING_S * rate)))
        self.aftermath = tuple(sorted({*self.aftermath, *stretches}))

    def _skip_aftermath(self) -> None:
        """At the end of a hop."""
        if self.aftermath[0][0] < self.position:
            for tracker in self.trackers:
                tracker.spoiled = True
        self.aftermath = tuple(stretch for stretch in self.aftermath if stretch[1] > self.position)

    def _publish(self, changed: list[bool]) -> None:
        from streamflow.stages.identification.combine import side_by_side

        for k, tracker in enumerate(self.trackers):
            if changed[k] or self.parts[k] is None:
                self.parts[k] = tracker.model()
        model = side_by_side(self.parts) if self._separate and any(self.parts) else self.parts[0]
        if model is None:
            return
        given, heard = self._formats
        if given.names or heard.names:
            model = replace(model, input_names=given.names, output_names=heard.names)
        self.latest = model
        self.publish(model, self.position)

    def flush(self) -> None:
        for tracker in self.trackers:
            tracker.finish(self._jobs)
            if tracker.failure:
                message = f"a refresh failed, and the model before it was kept ({tracker.failure})"
                warnings.warn(message, StreamflowWarning, stacklevel=1)
        for complaint in dict.fromkeys(filter(None, (tracker.complaint() for tracker in self.trackers))):
            warnings.warn(complaint, StreamflowWarning, stacklevel=1)
        if not self.params.frozen:
            self._publish([True] * len(self.trackers))

    def summary(self) -> dict[str, Any]:
        counts = {key: sum(tracker.counts[key] for tracker in self.trackers) for key in self.trackers[0].counts}
        hop_s = self._hop / self._formats[0].rate / len(self.trackers)
        times = {f"{what}_s": counts.pop(f"{what}_hops") * hop_s or None for what in ("held", "clipped", "gaps")}
        model = self.latest
        if model is None:
            return {"structure": "none found", **counts, "non_finite": self.non_finite}
        figures = size_of(model) | {"error_db": model.error_db, "drift_ppm": model.drift_ppm or None}
        if output := sum(tracker.frozen_output for tracker in self.trackers):
            error = sum(tracker.frozen_error for tracker in self.trackers)
            figures["error_while_frozen_db"] = 10 * math.log10(error / output + 1e-30)
        return figures | counts | times | {"non_finite": self.non_finite}

"""Node `tib_identifier`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.lti.description import size_of
from streamflow.stages.buffers.blocks import LARGEST_SAMPLE, for_kernels, zero_non_finite
from streamflow.stages.contract import (
    Context,
    Format,
    ModelFormat,
    ParamError,
    Stage,
)
from streamflow.stages.gaps import is_gap
from streamflow.stages.identification import combine
from streamflow.stages.identification.hum import NEAR_NYQUIST, Notches
from streamflow.stages.identification.params import MAX_TAPS, TibIdentifierParams
from streamflow.stages.identification.saved_model import starting_model
from streamflow.stages.jobs import Job

if TYPE_CHECKING:
    from streamflow.stages.identification.tracker import Tracker

MAX_PATHS = 64
MAX_HISTORY = 1 << 27  # samples: 1 GiB
_SHORTEST_SPREAD_HOP = 1024  # frames: four live blocks, over which the chores of one hop are spread
_LARGEST_ENERGY = LARGEST_SAMPLE**2
_RINGING_S = 0.25  # how long a hum notch rings, and a channel that is not known yet is taken to


class TibIdentifier(Stage[TibIdentifierParams]):
    """Learns the channel between two signals, and publishes models of it.

    Its signal out is the residual: each frame's error before the model has learned from it. While learning is
    held, the prediction in it is turned down as far as the output has been. In a gap it is zero.
    """

    Params = TibIdentifierParams
    state_names = (
        *("trackers", "parts", "position", "non_finite", "latest", "notches", "gap_stretches"),
        *("unpublished", "joining"),
    )
    pads_short_inputs = False
    tunable = ("frozen",)
    gap_stretches: tuple[tuple[int, int], ...] = ()
    """The stretches of output frames, now or to come, that a gap before them spoils."""
    unpublished: tuple[int, ...] = ()
    """The trackers with a new model that is yet to be published."""
    joining: Job | None = None

    def plan(self, inputs: list[Format]) -> Format:
        params, (given, heard) = self.params, inputs
        self._formats = inputs
        self._separate = params.coupling == "separate" and given.channels > 1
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
        if (self.params.hum_hz or 0) > NEAR_NYQUIST * rate:
            raise ParamError("hum_hz", f"this is too high for a rate of {rate:g} Hz")
        if (self.params.memory_s or math.inf) * rate < 8:
            raise ParamError("memory_s", "this is under 8 frames", f"Use at least {8 / rate:.3g}.")

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return ModelFormat(inputs[0].rate, inputs[0].channels, inputs[1].channels)

    def prepare(self, context: Context) -> None:
        from streamflow.kernels.hops import energy_of
        from streamflow.stages.identification.setup import make_trackers

        rate = self._formats[0].rate
        count = self._formats[0].channels if self._separate else 1
        self._jobs, self._energy_of = context.jobs, energy_of
        energy_of(np.zeros((0, 1)), np.zeros((0, 1)))  # loads the kernel
        self.trackers: list[Tracker] = make_trackers(self.params, rate, self._shape, count, self._start)
        hum = self.params.hum_hz
        self.notches = [Notches(hum, rate, one.channels) for one in self._formats] if hum else []
        self._hop = self.trackers[0].settings.hop
        self._publish_phase = self._hop * 3 // 4 if self._hop >= _SHORTEST_SPREAD_HOP else 0
        """If not 0, new models are read out this far into the next hop, and refreshes wait for its first frames."""
        self._freeze_at = math.inf if self.params.freeze_at_s is None else self.params.freeze_at_s * rate
        self.parts: list[ChannelModel | None] = [None] * count
        self.position = self.non_finite = 0
        self.latest = self._start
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
            tracker.refresher.schedule.plan_now()

    def process(self, *blocks: Array) -> Array:
        inputs, outputs, gaps = for_kernels(blocks[0]), for_kernels(blocks[1]), None
        if not self._energy_of(inputs, outputs) < _LARGEST_ENERGY:
            inputs, outputs, gaps = self._without_gaps(inputs, outputs)
        if self.notches:
            inputs, outputs = self.notches[0].process(inputs), self.notches[1].process(outputs)
        errors = np.empty(outputs.shape)
        frames, done, hop, phase = len(inputs), 0, self._hop, self.position % self._hop
        while done < frames:
            if phase == 0 and self._publish_phase:
                self._refresh()
            stop = self._publish_phase if (self.unpublished or self.joining) and phase < self._publish_phase else hop
            end = done + stop - phase
            if end > frames:
                end = frames
            for column, tracker in enumerate(self.trackers):
                tracker.feed(inputs, outputs, errors, column, done, end)
            if gaps:
                self._note_gaps([block[done:end] for block in blocks], [bool(gap[done:end].any()) for gap in gaps])
            self.position += end - done
            phase, done = self.position % hop, end
            if phase == 0:
                self._end_hop()
            if phase == self._publish_phase and (self.unpublished or self.joining):
                self._publish_parts()
        if gaps:
            errors[gaps[1]] = 0.0
        return errors

    def _without_gaps(self, *blocks: Array) -> tuple[Array, Array, list[Array] | None]:
        """Both blocks with zeros for what is not finite, and if there was any such, which of their frames are gaps."""
        (inputs, bad_inputs), (outputs, bad_outputs) = map(zero_non_finite, blocks)
        gaps = [is_gap(block) for block in blocks]
        self.non_finite += bad_inputs + bad_outputs - sum(int(gap.sum()) for gap in gaps)
        return inputs, outputs, gaps if bad_inputs or bad_outputs else None

    def _end_hop(self) -> None:
        if self.position - self._hop <= self._freeze_at < self.position:
            self.freeze(True)
        if self.gap_stretches:
            self._skip_hop_in_gap()
        for k, tracker in enumerate(self.trackers):
            if tracker.end_hop():
                self._note_model(k)
        if not self._publish_phase:
            self._refresh()

    def _refresh(self) -> None:
        for k, tracker in enumerate(self.trackers):
            if tracker.refresh_is_due and tracker.refresh(self._jobs):
                self._note_model(k)

    def _note_model(self, tracker: int) -> None:
        if tracker not in self.unpublished:
            self.unpublished += (tracker,)

    def _publish_parts(self) -> None:
        """Separate channels are published as one model. A slow join is a job, and later changes wait for it."""
        if self.joining is None:
            self._read_parts(self.unpublished)
            if not self._separate or not combine.is_slow_to_join(self.parts):
                return self._publish(self._joined_parts())
            self.joining = self._jobs.submit(self.position, self.position, combine.side_by_side, list(self.parts))
        if self._jobs.ready(self.joining, self.position):
            job, self.joining = self.joining, None
            self._publish(job.result)

    def _joined_parts(self) -> ChannelModel | None:
        return combine.side_by_side(self.parts) if self._separate and any(self.parts) else self.parts[0]

    def _read_parts(self, changed: Sequence[int]) -> None:
        for k, tracker in enumerate(self.trackers):
            if k in changed or self.parts[k] is None:
                self.parts[k] = tracker.published_model()
        self.unpublished = ()

    def _note_gaps(self, parts: list[Array], has_gap: list[bool]) -> None:
        """For the input and the output of the next frames, which lie in one hop."""
        rate = self._formats[0].rate
        start = self.position - self.position % self._hop
        stretches = [(start, start + self._hop)] if any(zero_non_finite(part)[1] for part in parts) else []
        if has_gap[0]:  # the channel answers to what was really there, for as long as it rings
            for tracker in self.trackers:
                first = start + int(tracker.model.timing.at(start))
                estimate = tracker.model.estimate
                ringing = len(estimate.taps) if estimate else round(_RINGING_S * rate)
                stretches.append((first, first + self._hop + ringing))
        if any(has_gap) and self.notches:
            stretches.append((start, start + self._hop + round(_RINGING_S * rate)))
        self.gap_stretches = tuple(sorted({*self.gap_stretches, *stretches}))

    def _skip_hop_in_gap(self) -> None:
        """At the end of a hop."""
        if self.gap_stretches[0][0] < self.position:
            for tracker in self.trackers:
                tracker.in_gap = True
        self.gap_stretches = tuple(stretch for stretch in self.gap_stretches if stretch[1] > self.position)

    def _publish(self, model: ChannelModel | None) -> None:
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
            if failure := tracker.refresher.failure:
                message = f"a refresh failed, and the model before it was kept ({failure})"
                warnings.warn(message, StreamflowWarning, stacklevel=1)
        for complaint in dict.fromkeys(filter(None, (tracker.complaint() for tracker in self.trackers))):
            warnings.warn(complaint, StreamflowWarning, stacklevel=1)
        if self.unpublished or self.joining or not self.params.frozen:
            self._read_parts(range(len(self.trackers)))
            self._publish(self._joined_parts())

    def summary(self) -> dict[str, Any]:
        counts = _totals([tracker.refresher.counts for tracker in self.trackers])
        hop_counts = _totals([tracker.hop_counts for tracker in self.trackers])
        hop_s = self._hop / self._formats[0].rate / len(self.trackers)
        times = {f"{what}_s": hops * hop_s or None for what, hops in hop_counts.items()}
        model = self.latest
        if model is None:
            return {"structure": "none found", **counts, "non_finite": self.non_finite}
        figures = size_of(model) | {"error_db": model.error_db, "drift_ppm": model.drift_ppm or None}
        if output := sum(tracker.frozen_output for tracker in self.trackers):
            error = sum(tracker.frozen_error for tracker in self.trackers)
            figures["error_while_frozen_db"] = 10 * math.log10(error / output + 1e-30)
        return figures | counts | times | {"non_finite": self.non_finite}


def _totals(counts: list[dict[str, int]]) -> dict[str, int]:
    return {key: sum(one[key] for one in counts) for key in counts[0]}

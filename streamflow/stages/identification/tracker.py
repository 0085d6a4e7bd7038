"""Follows one channel, hop by hop.

Its parts have one job each: `SignalBuffers` keeps the past, `AdaptiveModel` predicts and adapts, `DoubleTalkDetector`
says when it may adapt, and `Refresher` replaces it with better fits.
"""

import functools

from streamflow.arrays import Array
from streamflow.kernels.hops import give_errors, hop_powers, take_frames
from streamflow.kernels.simd import aligned_copy, aligned_zeros
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.record import Timing
from streamflow.stages.identification.adaptive_model import AdaptiveModel
from streamflow.stages.identification.diagnosis import complaint
from streamflow.stages.identification.double_talk import Decision, DoubleTalkDetector, TalkState
from streamflow.stages.identification.levels import HopPowers
from streamflow.stages.identification.refresher import Channel, Refresher
from streamflow.stages.identification.settings import AdaptiveFilter, Settings
from streamflow.stages.identification.signal_buffers import SignalBuffers
from streamflow.stages.jobs import Jobs
from streamflow.storable import storable

_CLIPPED_SAMPLES = 2  # at full scale in a hop; a single one may be the peak of a normalised file
_PARTS_KEPT = 16  # ways to cut a hop whose views are kept: small blocks of one size repeat a few


def _slices(signals: list[Array], start: int, frames: int) -> list[Array]:
    return [signal[start : start + frames] for signal in signals]


@storable(
    "tracker",
    "buffers detector model refresher hop_signals in_gap frozen frozen_error frozen_output hop_counts refresh_is_due",
)
class Tracker:
    refresh_is_due = False
    """Whether the refresher has yet to hear of the last hop."""

    def __init__(self, settings: Settings, inputs: int, outputs: int) -> None:
        limits, hop = settings.limits, settings.hop
        self.buffers = SignalBuffers(settings, inputs, outputs)
        self.detector = DoubleTalkDetector(settings.second / hop, settings.detects_double_talk, limits.tolerance)
        self.model = AdaptiveModel(Timing(limits.delay or 0), outputs)
        self.refresher = Refresher(settings)
        self.hop_signals = [aligned_zeros(hop, channels) for channels in (inputs, outputs, outputs)]
        """The present hop: its inputs after the bulk delay, its outputs, and their errors."""
        self.in_gap = False
        """Set from outside if a gap in either signal makes the present hop unusable."""
        self.frozen = False
        self.frozen_error = self.frozen_output = 0.0
        """Their powers, summed over the hops in which it was frozen."""
        self.hop_counts = dict.fromkeys(("held", "clipped", "gaps"), 0)
        self.rebuild()

    def rebuild(self) -> None:
        self.settings = self.buffers.settings
        self.hop_signals = [aligned_copy(signal) for signal in self.hop_signals]
        self._channel = Channel(self.buffers, self.detector, self.model)
        self._hop_parts = functools.lru_cache(_PARTS_KEPT)(functools.partial(_slices, self.hop_signals))

    def start_with(self, first: AdaptiveFilter, timing: Timing, estimate: Estimate | None) -> None:
        self.model.switch_to(first, timing, estimate, self.buffers.inputs)

    def feed(self, inputs: Array, outputs: Array, errors: Array, column: int, first: int, stop: int) -> None:
        """Write the a priori errors of frames `first` to `stop` of a block, which lie within one hop.

        This tracker's channels begin at `column`.
        """
        buffers, model, (hop_inputs, hop_outputs, hop_errors) = self.buffers, self.model, self.hop_signals
        given, heard, timing = buffers.inputs, buffers.outputs, model.timing
        start, frames, delay = heard.end, stop - first, int(timing.offset)
        take_frames(inputs, outputs, column, first, stop, start, delay, given.ring, heard.ring, hop_inputs, hop_outputs)
        given.end = heard.end = buffers.errors.end = start + frames

        phase = start % self.settings.hop
        new_inputs, new_outputs, predictions = self._hop_parts(phase, frames)
        if timing.drift or not 0 <= delay <= buffers.longest_lag:
            new_inputs[:] = given.delayed(timing, start, start + frames)
        if model.offset is not None:
            new_outputs -= model.offset
        if model.filter is None:
            predictions.fill(0.0)
        else:
            model.filter.predict(new_inputs, new_outputs, phase, predictions)
        gain = self.detector.ducking_gain()
        give_errors(hop_outputs, hop_errors, buffers.errors.ring, gain, column, first, stop, start, errors)

    def end_hop(self) -> bool:
        """Learn from the hop that is now whole. True if there is a new model. Call `refresh` before the next frames."""
        self.buffers.end_hop()
        decision = self._decide()
        changed = False
        if self.model.filter is not None:
            inputs, outputs, errors = self.hop_signals
            changed = self.model.filter.end_hop(inputs, outputs, errors, decision is Decision.ADAPT)
            self.hop_counts["held"] += decision is Decision.HOLD
        self.refresh_is_due = decision is not Decision.SKIP and self.settings.refresh_every > 0
        return changed

    def refresh(self, jobs: Jobs) -> bool:
        """Start, validate or take up a refresh, if the last hop calls for it. True if there is a new model."""
        is_due, self.refresh_is_due = self.refresh_is_due, False
        return is_due and self.refresher.end_hop(self._channel, jobs)

    def _decide(self) -> Decision:
        """Whether to adapt to the hop. What a refresh should not fit either is marked as unusable."""
        detector, hop = self.detector, self.settings.hop
        start = self.buffers.position - hop
        given, heard, predicted, wrong, samples_at_full_scale = hop_powers(*self.hop_signals)
        powers = HopPowers(given, heard, predicted, wrong)
        clipped = samples_at_full_scale >= _CLIPPED_SAMPLES
        if clipped or self.in_gap or self.frozen:
            self.buffers.mark_unusable(start, start + hop)
            self._count_unusable(powers, clipped)
            self.in_gap = False
            return Decision.SKIP
        confirmed_onset = detector.onset if detector.state is TalkState.CONFIRMED else None
        decision = detector.decide(start, powers)
        if confirmed_onset is not None and detector.state is TalkState.SINGLE_TALK:
            self.buffers.mark_unusable(confirmed_onset, detector.last_detection + hop)
        return decision

    def _count_unusable(self, powers: HopPowers, clipped: bool) -> None:
        self.hop_counts["clipped"] += clipped
        self.hop_counts["gaps"] += self.in_gap
        if self.frozen and not self.in_gap:
            self.frozen_error += powers.error
            self.frozen_output += powers.output

    def finish(self, jobs: Jobs) -> None:
        """Call at the end of the stream."""
        self.refresh(jobs)
        if self.settings.refresh_every and not self.frozen:
            self.refresher.finish(self._channel, jobs)

    def complaint(self) -> str | None:
        """What to tell the user at the end, if there is no model worth having or the signals are out of order."""
        if not self.settings.refresh_every:
            return None
        return complaint(self.buffers, self.detector.average.error_ratio if self.model.filter else None)

    def published_model(self) -> ChannelModel | None:
        return self.model.published(self.detector.average, self.buffers.position, self.settings.limits.rate)

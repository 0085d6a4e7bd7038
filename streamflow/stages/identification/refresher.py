"""Takes each refresh through its jobs: fit candidates, validate them on later data, and swap in the winner."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.identification.adaptive_model import AdaptiveModel
from streamflow.stages.identification.double_talk import DoubleTalkDetector, TalkState
from streamflow.stages.identification.refresh import CurrentModel, refresh
from streamflow.stages.identification.schedule import OrderSearch, Schedule, ScheduleState
from streamflow.stages.identification.settings import Settings
from streamflow.stages.identification.signal_buffers import LONGEST_RESPONSE, SignalBuffers
from streamflow.stages.identification.validation import Baseline, Winner, best_candidate, validate
from streamflow.stages.jobs import Job, Jobs
from streamflow.storable import storable

_VALIDATION_SHARE = 1 / 8  # of the data that was fitted: early refreshes gain most, so they wait least
_SHORTEST_VALIDATION_S = 0.1  # a few hops, without which chance would pick the winner
_USUAL_VALIDATION_S = 0.25  # more would only keep a better model waiting
_LONGEST_VALIDATION_S = 1.0  # if the fit comes late, as it may in a live run; this bounds the work
_ENDS_DOUBLE_TALK = 0.5  # of the old model's error (-3 dB): a model this much better shows that the channel changed
_LOST = 0.5  # of the output (-3 dB): with such an error the detector is blind, and cannot tell of a change
_LOST_AFTER_S = 3.0  # before that, a large error only means too little data
_RECENT_S = 1.5  # of data on which a lost model looks for the channel, in case the delay has moved within the window
_LULL = 0.1  # of the average output power (-10 dB): a validation in such a stretch does not tell the usual levels


class Phase(Enum):
    IDLE = auto()
    FITTING = auto()
    """The fit runs, while the frames to validate it on come in."""
    VALIDATING = auto()


class Channel(NamedTuple):
    """The parts of a tracker that a refresh reads and changes."""

    buffers: SignalBuffers
    detector: DoubleTalkDetector
    model: AdaptiveModel


@storable("refresher", "schedule fit_job validation_job frames_to_validation counts failure")
class Refresher:
    validation_job: Job | None = None

    def __init__(self, settings: Settings) -> None:
        self.schedule = Schedule(settings)
        self.fit_job: Job | None = None
        self.frames_to_validation = 0
        self.counts = dict.fromkeys(("refreshes", "swaps", "changes", "failed_refreshes"), 0)
        self.failure: str | None = None
        """Why the last job that failed did so."""

    @property
    def settings(self) -> Settings:
        return self.schedule.settings

    @property
    def phase(self) -> Phase:
        if self.fit_job is None:
            return Phase.IDLE
        return Phase.FITTING if self.validation_job is None else Phase.VALIDATING

    def end_hop(self, channel: Channel, jobs: Jobs) -> bool:
        """Call after each usable hop that had an input. True if a new model has been swapped in."""
        self.schedule.count_hop(channel.detector)
        if self.phase is Phase.IDLE:
            if self.schedule.wants_refresh(channel.detector):
                self._start_fit(channel, jobs)
            return False
        fit, position = self.fit_job, channel.buffers.position
        assert fit is not None
        self.frames_to_validation -= self.settings.hop
        if self.phase is Phase.FITTING:
            if self.frames_to_validation > 0 or not jobs.ready(fit, position):
                return False
            if not fit.result:
                return self._conclude(channel, fit, None, fit.error)
            self._start_validation(channel, fit, jobs)
        validation = self.validation_job
        assert validation is not None
        return jobs.ready(validation, position) and self._conclude(channel, fit, validation.result, validation.error)

    def _start_fit(self, channel: Channel, jobs: Jobs) -> None:
        second, position = self.settings.second, channel.buffers.position
        regular, search = self.schedule.start(channel.detector)
        fitted_frames = self.schedule.double_talk_frames or self.schedule.clock
        wanted = max(_VALIDATION_SHARE * fitted_frames, _SHORTEST_VALIDATION_S * second)
        self.frames_to_validation = int(min(wanted, _USUAL_VALIDATION_S * second))
        arguments = channel.buffers.snapshot(), self.settings, self._current_model(channel), regular, search
        self.fit_job = jobs.submit(position, position + self.frames_to_validation, refresh, *arguments)

    def _start_validation(self, channel: Channel, fit: Job, jobs: Jobs) -> None:
        buffers, position = channel.buffers, channel.buffers.position
        start = max(fit.started, position - int(_LONGEST_VALIDATION_S * self.settings.second))
        baseline = _baseline(channel, buffers.errors.copy(start, position))
        self.validation_job = jobs.submit(position, position, validate, fit.result, buffers.snapshot(start), baseline)

    def _conclude(self, channel: Channel, fit: Job, winner: Winner | None, failure: str | None) -> bool:
        self.fit_job = self.validation_job = None
        self._apply(channel, winner, failure)
        channel.detector.note_refresh(found_change=any(one.since or one.explains_onset for one in fit.result or ()))
        error_ratio, since_change = 1.0, None
        if winner is not None and not winner.candidate.delay_jump:
            negligible = self.settings.limits.tolerance * winner.output_power
            if winner.error_powers.sum() > winner.error_ratio * negligible:  # else the old error did not matter
                error_ratio = winner.error_ratio
            if winner.candidate.since is not None:
                since_change = channel.buffers.position - winner.candidate.since
        model = channel.model
        self.schedule.finish(error_ratio, model.filter is not None, bool(model.timing.drift), since_change)
        if self._is_lost(channel):
            self.schedule.plan_within(int(_RECENT_S * self.settings.second))
        return winner is not None

    def _is_lost(self, channel: Channel) -> bool:
        """Whether the model explains next to nothing, as after dropouts that each moved the delay."""
        buffers, detector, model = channel
        had_time = buffers.position > _LOST_AFTER_S * self.settings.second
        return model.filter is not None and detector.enabled and had_time and detector.average.error_ratio > _LOST

    def _apply(self, channel: Channel, winner: Winner | None, failure: str | None) -> None:
        self.counts["refreshes"] += 1
        if failure is not None:
            self.counts["failed_refreshes"] += 1
            self.failure = failure
        if winner is not None:
            self.counts["swaps"] += 1
            self.counts["changes"] += winner.candidate.since is not None
            _swap_in(channel, winner)

    def _current_model(self, channel: Channel) -> CurrentModel | None:
        buffers, detector, model = channel
        if model.filter is None:
            return None
        onset = detector.onset
        if onset is None and detector.enabled and self.schedule.lasting_rise():
            onset = buffers.position - self.schedule.lasting_rise()
        if onset is None and self._is_lost(channel):
            gap_ends = [stop for _, stop in buffers.unusable[-1:]]
            onset = max([buffers.position - int(_RECENT_S * self.settings.second), *gap_ends])
        error_since_onset = 0.0
        if onset is not None and buffers.position - onset >= self.schedule.shortest_interval // 2:
            errors = buffers.errors_since(onset).usable_outputs()
            error_since_onset = float(np.vdot(errors, errors)) / max(1, len(errors))
        return CurrentModel(
            system=model.filter.system(),
            timing=model.timing,
            estimate=model.estimate,
            basis=model.basis,
            error_ratio=detector.average.error_ratio,
            onset=onset if error_since_onset else None,
            error_since_onset=error_since_onset,
        )

    def finish(self, channel: Channel, jobs: Jobs) -> None:
        """At the end of the stream, fit once more: the last frames may hold what no earlier refresh has seen."""
        settings, schedule, model = self.settings, self.schedule, channel.model
        settled = schedule.state is ScheduleState.SETTLED and self.phase is Phase.IDLE
        follows_changes = settings.memory < min(settings.window / 2, schedule.clock)
        if model.filter is not None and ((settled and schedule.clock > settings.window) or follows_changes):
            return
        snapshot, current = channel.buffers.snapshot(), self._current_model(channel)
        fit = jobs.run_now(refresh, snapshot, settings, current, True, OrderSearch.FULL)
        candidates, record = fit.result or [], snapshot.record()
        # If the input began before the stream did, no model explains the first frames.
        longest_lag = max((int(one.estimate.timing.offset) + len(one.estimate.taps) for one in candidates), default=0)
        record = record.since(min(longest_lag, record.stop // 4))
        errors = record.outputs - (0 if model.offset is None else model.offset)
        if current is not None:
            errors = errors - record.predicted(model.timing, ChannelModel(current.system).taps(LONGEST_RESPONSE))
        winner = best_candidate(candidates, record, _baseline(channel, errors), in_sample=True)
        self._apply(channel, winner, fit.error)


def _baseline(channel: Channel, errors: Array) -> Baseline | None:
    if channel.model.filter is None:
        return None
    return Baseline(errors, channel.model.is_fir, channel.detector.state is not TalkState.SINGLE_TALK)


def _swap_in(channel: Channel, winner: Winner) -> None:
    buffers, detector, model = channel
    candidate = winner.candidate
    new = candidate.filter or model.filter
    assert new is not None
    model.switch_to(new, candidate.estimate.timing, candidate.estimate, buffers.inputs, winner.warm_until)
    model.noise_shares = (winner.error_powers + 1e-300) / np.sum(winner.error_powers + 1e-300)
    if candidate.since is not None:
        buffers.note_change(candidate.since, candidate.delay_jump, detector.onset)
    if detector.state is TalkState.SINGLE_TALK:
        in_lull = winner.output_power < _LULL * detector.average.output
        resets_levels = candidate.since is not None or not in_lull
    else:
        resets_levels = winner.error_ratio < _ENDS_DOUBLE_TALK
    if resets_levels:
        detector.reset(winner.output_power, winner.prediction_power, float(winner.error_powers.sum()))

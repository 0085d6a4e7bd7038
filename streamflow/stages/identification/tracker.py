"""Follows one channel: runs the adaptive filter hop by hop, and swaps in the refreshed ones that prove better."""

import math
from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.hops import give_errors, hop_powers, take_frames
from streamflow.kernels.simd import aligned_zeros
from streamflow.lti.channel import ChannelModel, replace_unchecked
from streamflow.lti.fitting.knowledge import Estimate
from streamflow.lti.fitting.record import Record, Timing
from streamflow.lti.systems import System
from streamflow.stages.buffers.history import History
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.archive import Archive, DelayJump, Snapshot, chunk_frames
from streamflow.stages.identification.diagnosis import likely_cause
from streamflow.stages.identification.gate import Gate
from streamflow.stages.identification.hum import hum_in
from streamflow.stages.identification.refresh import Learner, Present, Settings, refresh
from streamflow.stages.identification.schedule import Schedule
from streamflow.stages.identification.trial import Incumbent, Verdict, judge, trial
from streamflow.stages.jobs import Job, Jobs
from streamflow.storable import storable

_TRIAL_S = (0.1, 0.25, 1.0)  # the least and the usual data to judge a candidate on, and the most
_ERRORS_KEPT_S = 2
_ENDS_EPISODE = 0.5  # a new model's error against the old one's
_LULL = 0.1  # of the usual output: a trial in such a stretch does not tell the usual levels
_POOR, _BEYOND_DOUBT = 0.1, 1e-3  # errors against the output
_CLIPPED_SAMPLES = 2
_MAX_UNUSABLE = 12  # stretches in the window; more are joined


@storable("tracker")
class Tracker:
    archives: tuple[Archive, Archive] | None = None
    """Of the inputs and the outputs, from the first hop on, if there are refreshes."""
    jumps: tuple[DelayJump, ...] = ()
    trial_job: Job | None = None
    """It judges the result of `job`."""

    def __init__(self, settings: Settings, inputs: int, outputs: int) -> None:
        limits, hop = settings.limits, settings.hop
        chunk = chunk_frames(settings.window, hop) if settings.refresh_every else hop
        self.settings, self.lead = settings, max(limits.max_delay, limits.delay or 0) + max(limits.max_taps, 1 << 16)
        self.inputs = History(max(self.lead, chunk) + 4 * hop, inputs, hop)
        self.outputs = History(chunk + hop, outputs, hop)
        self.errors = History(hop + _ERRORS_KEPT_S * settings.second * bool(settings.refresh_every), outputs, hop)
        self.hop = aligned_zeros(hop, inputs), aligned_zeros(hop, outputs), aligned_zeros(hop, outputs)
        """The present hop: its inputs after the bulk delay, its outputs, and their errors."""
        self.gate, self.schedule = Gate(settings.second / hop, settings.holds, limits.tolerance), Schedule(settings)
        self.learner: Learner | None = None
        self.estimate: Estimate | None = None
        self.described: ChannelModel | None = None
        """The first model of the present learner, whose spectra the later ones share."""
        self.timing = Timing(limits.delay or 0)
        self.offset: Array | None = None
        """The outputs' constant part, if they have one."""
        self.noise_shares = np.full(outputs, 1 / outputs)
        self.job: Job | None = None
        self.trial_left = self.since = 0
        self.unusable: list[tuple[int, int]] = []
        self.frozen = self.spoiled = False
        self.frozen_error = self.frozen_output = 0.0
        """Their powers, summed over the hops in which it was frozen."""
        self.counts = dict.fromkeys(
            ("refreshes", "swaps", "changes", "failed_refreshes", "held_hops", "clipped_hops", "gaps_hops"), 0
        )
        self.failure: str | None = None

    @property
    def position(self) -> int:
        return self.outputs.end

    def feed(self, inputs: Array, outputs: Array, errors: Array, column: int, first: int, stop: int) -> None:
        """Write the a priori errors of frames `first` to `stop` of a block, which lie within one hop.

        This tracker's channels begin at `column`.
        """
        start, frames, timing, past = self.outputs.end, stop - first, self.timing, self.inputs
        (aligned, heard, wrong), hop, delay = self.hop, self.settings.hop, int(timing.offset)
        take_frames(inputs, outputs, column, first, stop, start, delay, past.ring, self.outputs.ring, aligned, heard)
        past.end = self.outputs.end = self.errors.end = start + frames
        phase = start % hop
        part = self.hop if frames == hop else [signal[phase : phase + frames] for signal in self.hop]
        if timing.drift or not 0 <= delay <= self.lead:
            part[0][:] = past.delayed(timing, start, start + frames)
        if self.offset is not None:
            np.subtract(part[1], self.offset, out=part[1])
        if self.learner is None:
            part[2].fill(0.0)
        else:
            self.learner.predict(part[0], part[1], phase, part[2])
        give_errors(heard, wrong, self.errors.ring, self.gate.presence(), column, first, stop, start, errors)

    def end_hop(self, jobs: Jobs) -> bool:
        """Learn from the hop that is now whole. True if there is a new model."""
        stop, gate, changed = self.outputs.end, self.gate, False
        start, (inputs, outputs, errors) = stop - self.settings.hop, self.hop
        if self.settings.refresh_every and (self.archives is None or stop % self.archives[0].chunk == 0):
            self._archived()
        given, heard, predicted, error, clipped = hop_powers(inputs, outputs, errors)
        if clipped >= _CLIPPED_SAMPLES or self.spoiled or self.frozen:
            self._mark_unusable(start, stop)
            if self.frozen and not self.spoiled:
                self.frozen_error, self.frozen_output = self.frozen_error + error, self.frozen_output + heard
            self.counts["clipped_hops"] += clipped >= _CLIPPED_SAMPLES
            self.counts["gaps_hops"] += self.spoiled
            self.spoiled, learn, active = False, False, False
        else:
            learn = gate.admits(start, given, heard, predicted, error)
            active = not gate.silent
            if self.gate.foreign is not None and gate.onset != self.gate.foreign:
                self._mark_unusable(self.gate.foreign, gate.last_suspect + self.settings.hop)
                self.gate.foreign = None
            self.counts["held_hops"] += active and not learn and self.learner is not None
        if self.learner is not None:
            changed = self.learner.end_hop(inputs, outputs, errors, learn)
        if active and self.settings.refresh_every:
            self.schedule.count(gate)
            if self.job is None:
                if self.schedule.wants(gate):
                    self._start_refresh(jobs)
            else:
                self.trial_left -= self.settings.hop
                if self.trial_left <= 0:
                    changed |= self._attend_to(self.job, jobs)
        return changed

    def _mark_unusable(self, start: int, stop: int) -> None:
        stretches = [stretch for stretch in self.unusable if stretch[1] > stop - self.settings.window]
        while stretches and stretches[-1][1] >= start:
            first, end = stretches.pop()
            start, stop = min(start, first), max(stop, end)
        stretches.append((start, stop))
        if len(stretches) > _MAX_UNUSABLE:
            k = min(range(_MAX_UNUSABLE), key=lambda k: stretches[k + 1][0] - stretches[k][1])
            stretches[k : k + 2] = [(stretches[k][0], stretches[k + 1][1])]
        self.unusable = stretches

    def _archived(self) -> tuple[Archive, Archive]:
        if self.archives is None:
            window, chunk = self.settings.window, chunk_frames(self.settings.window, self.settings.hop)
            frames = max(window, self.settings.second)
            self.archives = Archive(frames + self.lead, chunk, self.inputs), Archive(frames, chunk, self.outputs)
        self.archives[0].catch_up(self.inputs)
        self.archives[1].catch_up(self.outputs)
        return self.archives

    def _snapshot(self, start: int | None = None) -> Snapshot:
        """Of the frames from `start` on; by default, of all that a refresh may use."""
        if start is None:
            start = max(self.since, self.position - self.settings.window)
        inputs, outputs = self._archived()
        signals = inputs.excerpt(start - self.lead, self.inputs), outputs.excerpt(start, self.outputs)
        jumps = tuple(jump for jump in self.jumps if jump.stop > start)
        return Snapshot(*signals, self.position, tuple(self.unusable), jumps)

    def _errors_since(self, frame: int) -> Record:
        """As the outputs of a record, as far back as they are kept."""
        start = max(0, frame, self.position - _ERRORS_KEPT_S * self.settings.second)
        errors = self.errors.read(start, self.position)
        return Record(errors[:0], start, errors, start, tuple(one for one in self.unusable if one[1] > start))

    def _present(self) -> Present | None:
        if self.learner is None:
            return None
        onset, error = self.gate.onset, 0.0
        if onset is None and self.settings.holds and self.schedule.lasting_rise():
            onset = self.position - self.schedule.lasting_rise()
        if onset is not None and self.position - onset >= self.schedule.first // 2:
            errors = self._errors_since(onset).usable_outputs()
            error = float(np.vdot(errors, errors)) / max(1, len(errors))
        ratio = self.gate.error / (self.gate.output + 1e-300)
        basis = None if isinstance(self.learner, AdaptiveFir) else self.learner.basis
        return Present(self.learner.system(), self.timing, self.estimate, ratio, onset if error else None, error, basis)

    def _incumbent(self, errors: Array) -> Incumbent | None:
        if self.learner is None:
            return None
        return Incumbent(errors, isinstance(self.learner, AdaptiveFir), self.gate.onset is not None)

    def _start_refresh(self, jobs: Jobs) -> None:
        second, stop = self.settings.second, self.position
        scheduled, shrink = self.schedule.start(self.gate, isinstance(self.learner, AdaptiveFir))
        age = self.schedule.episode or self.schedule.seen
        self.trial_left = int(min(max(age / 8, _TRIAL_S[0] * second), _TRIAL_S[1] * second))
        work = self._snapshot(), self.settings, self._present(), scheduled, shrink
        self.job = jobs.submit(stop, stop + self.trial_left, refresh, *work)

    def _attend_to(self, job: Job, jobs: Jobs) -> bool:
        """Have a refresh's candidates judged on the frames after their snapshot. True once one has been taken."""
        stop = self.position
        if self.trial_job is None:
            if not jobs.ready(job, stop):
                return False
            if not job.result:
                return self._end_refresh(job, job)
            start = max(job.started, stop - int(_TRIAL_S[2] * self.settings.second))
            running = self._incumbent(self.errors.copy(start, stop))
            self.trial_job = jobs.submit(stop, stop, trial, job.result, self._snapshot(start), running)
        return jobs.ready(self.trial_job, stop) and self._end_refresh(job, self.trial_job)

    def _end_refresh(self, job: Job, last: Job) -> bool:
        self.job = self.trial_job = None
        verdict: Verdict | None = last.result or None
        self._take(verdict, last.error)
        self.gate.foreign = None if any(one.since for one in job.result or ()) else self.gate.onset
        ratio, changed = 1.0, None
        if verdict is not None and not verdict.candidate.delay_jump:
            since = verdict.candidate.since
            ratio, changed = verdict.ratio, None if since is None else self.position - since
        self.schedule.finish(ratio, self.learner is not None, bool(self.timing.drift), changed)
        return verdict is not None

    def _take(self, verdict: Verdict | None, error: str | None) -> None:
        self.counts["refreshes"] += 1
        if error is not None:
            self.counts["failed_refreshes"] += 1
            self.failure = error
        if verdict is None:
            return
        candidate, learner = verdict.candidate, verdict.candidate.learner or self.learner
        assert learner is not None
        self.start_with(learner, candidate.estimate.timing, candidate.estimate, verdict.warm_until)
        self.counts["swaps"] += 1
        if candidate.since is not None:
            self._note_change(candidate.since, candidate.delay_jump)
        in_lull = verdict.output < _LULL * self.gate.output and candidate.since is None and self.gate.onset is None
        if not in_lull and (self.gate.onset is None or verdict.ratio < _ENDS_EPISODE):
            self.gate.restart(verdict.output, verdict.predicted, float(verdict.errors.sum()))
        self.noise_shares = (verdict.errors + 1e-300) / np.sum(verdict.errors + 1e-300)

    def _note_change(self, since: int, delay_jump: int) -> None:
        """The data from before a change is of no more use, unless only the delay has changed."""
        self.counts["changes"] += 1
        if not delay_jump or self.gate.onset is None:
            self.since = since
            return
        jump = DelayJump(min(self.gate.onset - self.settings.hop, since), since, delay_jump)
        self.jumps = (*(one for one in self.jumps if one.stop > since - self.settings.window), jump)

    def start_with(self, learner: Learner, timing: Timing, estimate: Estimate | None, warm_until: int = 0) -> None:
        """Run this filter from now on. It has seen the input up to the frame `warm_until`, if that is given."""
        self.learner, self.timing, self.estimate, self.described = learner, timing, estimate, None
        self.offset = estimate.offset if estimate and estimate.offset.any() else None
        first = self.position - learner.reach
        if warm_until == self.position > 0:
            return
        if warm_until and not isinstance(learner, AdaptiveFir):  # a recursive filter goes on from its state
            first = max(first, warm_until)
        learner.warm(self.inputs.delayed(timing, first, self.position))

    def finish(self, jobs: Jobs) -> None:
        """At the end of the stream, fit once more: the last frames may hold what no earlier refresh has seen."""
        settings, schedule = self.settings, self.schedule
        settled = schedule.due is None and self.job is None and schedule.seen > settings.window
        tracking = settings.memory < min(settings.window / 2, schedule.seen)
        if not settings.refresh_every or self.frozen or (self.learner is not None and (settled or tracking)):
            return
        snapshot, present = self._snapshot(), self._present()
        job, record = jobs.run_now(refresh, snapshot, settings, present, True, True), snapshot.record()
        # If the input began before the stream did, no model explains the first frames.
        reach = max((int(one.estimate.timing.offset) + len(one.estimate.taps) for one in job.result or ()), default=0)
        record = record.since(min(reach, record.stop // 4))
        errors = record.outputs - (0 if self.offset is None else self.offset)
        if present is not None:
            errors = errors - record.predicted(self.timing, ChannelModel(present.system).taps(1 << 16))
        self._take(judge(job.result or [], record, self._incumbent(errors), fitted=True), job.error)

    def complaint(self) -> str | None:
        """What to tell the user at the end, if there is no model worth having or the signals are out of order."""
        error = self.gate.error / (self.gate.output + 1e-300) if self.learner else math.inf
        if not self.settings.refresh_every or error <= _BEYOND_DOUBT:
            return None
        recent = self._errors_since(0).faded_outputs()
        if mains := hum_in(recent, self.settings.limits.rate):
            return f"mains hum seems to limit the model. Try --hum-hz {mains}, which is 'hum_hz' in a graph."
        cause = likely_cause(self._snapshot().record(), self.settings.limits)
        if error <= _POOR:  # music repeats itself, so even a wrong delay can predict it fairly well
            return cause and f"the model may be false. {cause}"
        what = "the model explains little of the output" if self.learner else "no model was found"
        return f"{what}. {cause or 'The output is mostly noise or distortion, or needs more states or memory.'}"

    def model(self) -> ChannelModel | None:
        if self.learner is None:
            return None
        gate, system = self.gate, self.learner.system()
        self.described = self.described or self._described(system)
        levels = {"noise_level": np.sqrt(gate.error * self.noise_shares)}
        if self.estimate is None:
            levels["input_level"] = np.array([math.sqrt(gate.input / system.inputs)] * system.inputs)
        return replace_unchecked(
            self.described,
            system=system,
            delay=max(0, round(self.timing.at(self.position))),
            error_db=10 * math.log10(gate.error / gate.output + 1e-30) if gate.output else None,
            **levels,
        )

    def _described(self, system: System) -> ChannelModel:
        model, estimate = (
            ChannelModel(system, 0, self.settings.limits.rate, drift_ppm=1e6 * self.timing.drift),
            self.estimate,
        )
        if estimate is None:
            return model
        spectrum, uncertainty = estimate.energy / estimate.frames, len(estimate.taps) / estimate.information
        level = np.full(system.inputs, math.sqrt(spectrum.mean()))
        return replace(
            model, input_level=level, input_spectrum=spectrum, uncertainty=uncertainty, output_offset=estimate.offset
        )

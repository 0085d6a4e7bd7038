"""Runs the inverse of the latest trusted model, redesigning it away from the signal path."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.filters.convolver import Convolver
from streamflow.stages.filters.fading_convolver import FadingConvolver
from streamflow.stages.inversion.cascaded import CascadedFilter, CascadedRunner
from streamflow.stages.inversion.design import Design, InverseSpec, design_inverse
from streamflow.stages.jobs import Job, Jobs
from streamflow.storable import storable

_LONGEST_BACKOFF = 16  # intervals, so that a channel that creeps is still followed within seconds
_ERROR_JUMP_DB = 10  # adapting alone does not move a model's error this far between designs


def _is_refreshed(model: ChannelModel, before: ChannelModel | None) -> bool:
    """Whether a model may be more than the one before it, adapted a little further."""
    if before is None or model.error_db is None or before.error_db is None:
        return True
    new, old = model.input_spectrum, before.input_spectrum
    refreshed = new is not old and not np.array_equal(new, old)
    return (
        refreshed or len(model.places) != len(before.places) or abs(model.error_db - before.error_db) > _ERROR_JUMP_DB
    )


@storable(
    "stationary_inverse",
    "step interval design extra_lag filter pending job position last_start swaps failures bypassed failure",
    brief="spec",
    examined="last_designed",
    rest="backoff",
)
class StationaryInverse:
    """Looks at its models every `step` frames, and starts a design at most every `interval`."""

    extra_lag = 0
    """Frames of delay beyond the spec's, which the plain signal keeps too once a design has had them."""

    def __init__(self, spec: InverseSpec, fade: int, step: int, interval: int, first: Design | None) -> None:
        self.spec, self.step, self.interval, self.design = spec, step, interval, first
        self.extra_lag = first.extra_lag if first else 0
        self.plain = spec.plain(self.extra_lag)
        response = first.response if first else self.plain
        if isinstance(response, CascadedFilter):
            self.filter = FadingConvolver(CascadedRunner(response, spec.capacity), fade)
        else:
            self.filter = FadingConvolver(Convolver(response, spec.capacity), fade)
        self.pending: ChannelModel | None = None
        self.last_designed: ChannelModel | None = None
        self.job: Job | None = None
        self.position = self.last_start = self.swaps = self.failures = 0
        self.backoff, self.bypassed = 0, False
        self.failure: str | None = None

    def rebuild(self) -> None:
        self.plain = self.spec.plain(self.extra_lag)

    def offer(self, model: ChannelModel) -> None:
        """Designs grow rarer while the models only creep."""
        self.pending = model
        if self.design is None or _is_refreshed(model, self.last_designed):
            self.backoff = min(self.backoff, self.interval)

    def withdraw(self) -> None:
        """Fade to the plain signal until another model is offered."""
        if self.design is not None and not self.bypassed:
            self.filter.change_to(self.plain)
        self.design = self.pending = self.job = None
        self.backoff = 0

    def bypass(self, bypassed: bool) -> None:
        """Fade to the plain signal, or back. Designs go on meanwhile."""
        if bypassed != self.bypassed and self.design is not None:
            self.filter.change_to(self.plain if bypassed else self.design.response)
        self.bypassed = bypassed

    def process(self, block: Array, jobs: Jobs) -> Array:
        parts, done = [], 0
        while done < len(block):
            frames = len(block) - done
            is_due = self.position + frames > self.last_start + self.backoff
            if self.job is not None or (self.pending is not None and is_due):
                if self.position % self.step == 0:
                    self._manage_design_job(jobs)
                frames = min(frames, self.step - self.position % self.step)
            parts.append(self.filter.process(block[done : done + frames]))
            done, self.position = done + frames, self.position + frames
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _manage_design_job(self, jobs: Jobs) -> None:
        if self.job is None and self.pending is not None and self.position >= self.last_start + self.backoff:
            work = self.pending, self.spec, self.design
            self.job = jobs.submit(self.position, self.position + self.step, design_inverse, *work)
            self.pending, self.last_designed, self.last_start = None, self.pending, self.position
        elif self.job is not None and jobs.ready(self.job, self.position):
            job, self.job = self.job, None
            is_changing = job.result or (self.pending and _is_refreshed(self.pending, self.last_designed))
            self.backoff = min(
                max(0 if is_changing else 2 * self.backoff, self.interval), _LONGEST_BACKOFF * self.interval
            )
            if job.error is not None:
                self.failures, self.failure = self.failures + 1, job.error
            elif job.result is not None:
                self._take(job.result)

    def _take(self, design: Design) -> None:
        self.design, self.swaps = design, self.swaps + 1
        if design.extra_lag != self.extra_lag:
            self.extra_lag, self.plain = design.extra_lag, self.spec.plain(design.extra_lag)
        if not self.bypassed:
            self.filter.change_to(design.response)

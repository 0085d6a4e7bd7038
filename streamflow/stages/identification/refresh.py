"""The refresh job: from a snapshot of raw data to new adaptive filters, ready to be tried on later data."""

from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.compact import fewest_states, fit_on_basis, refitted_tib, smallest_tib
from streamflow.lti.fitting.estimate import estimate_response
from streamflow.lti.fitting.knowledge import Estimate, Limits
from streamflow.lti.fitting.record import Timing
from streamflow.lti.systems import System
from streamflow.lti.tib.basis import TibBasis
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.adaptive_tib import LeastSquaresTib, NlmsTib
from streamflow.stages.identification.archive import Snapshot
from streamflow.stages.identification.realignment import realigned
from streamflow.storable import storable

Learner = AdaptiveFir | LeastSquaresTib | NlmsTib

_LONGEST_FOR_TIB = 16384  # taps; beyond this a response is a room's, which no small order fits
_FEW_STATES = 32
_QUICK_TO_SHRINK = 256
_EXPLAINED, _GROSS = 0.01, 0.1  # errors against the output: too small for a voice, too large for a new note
_SOME = 0.8  # the error against the output of a model that explains anything at all
_LOST = 0.03  # an error this large against the output calls the delay into question


@storable("learning_settings")
@dataclass(frozen=True)
class Settings:
    """An identifier's parameters, in frames."""

    limits: Limits
    second: int
    """The frames that the schedule takes for a second: the rate, or more for slow signals."""
    hop: int
    memory: float
    window: int
    refresh_every: int
    """0 for never."""
    structure: str
    max_order: int
    basis: TibBasis | None
    """Poles that the user has fixed."""
    nlms_step: float | None
    regularisation: float
    holds: bool
    keeps_refreshing: bool = False

    def on_basis(self, basis: TibBasis, coefficients: Array, known: Array | None) -> Learner:
        if self.nlms_step:
            return NlmsTib(basis, coefficients, self.hop, self.memory, self.nlms_step)
        return LeastSquaresTib(basis, coefficients, self.hop, self.memory, known, self.regularisation)


@storable("candidate")
@dataclass(frozen=True)
class Candidate:
    learner: Learner | None
    """None for the running one."""
    taps: Array
    """The learner's response."""
    estimate: Estimate
    since: int | None = None
    """The frame from which alone it was learned, if it supposes that the channel changed there."""
    delay_jump: int = 0
    """The frames by which the delay grew before `since`, if nothing else has changed."""


@dataclass(frozen=True)
class Present:
    """What the job is told of the running model."""

    system: System
    timing: Timing
    estimate: Estimate | None
    error_ratio: float
    onset: int | None
    """Where an unexplained error began."""
    error_since_onset: float
    basis: TibBasis | None
    """Of a TIB model."""


def refresh(
    snapshot: Snapshot, settings: Settings, present: Present | None, scheduled: bool, shrink: bool
) -> list[Candidate]:
    """One candidate from the whole record and, during an episode, one from the data since its onset.

    Unless the refresh is `scheduled`, an episode that no channel explains costs only the short fit. `shrink` allows
    the search for a small TIB model where the structure is free.
    """
    record, limits, candidates, prior = snapshot.record(), settings.limits, [], _prior(present)
    basis = present.basis if present else None
    if present is not None and present.onset is not None:
        recent, error = record.since(present.onset + settings.hop), present.error_since_onset
        slight = error * len(recent.outputs) < _EXPLAINED * float(np.vdot(recent.outputs, recent.outputs))
        moved = realigned(recent, prior, limits, settings.second, slight) if prior else None
        if moved and not moved.delay_jump and moved.estimate.noise > error / 2:  # in loud noise a poor match passes
            moved = None
        if moved and moved.delay_jump:
            return [Candidate(None, moved.estimate.taps, moved.estimate, moved.since, moved.delay_jump)]
        # New notes raise the error slightly. A fit afresh cannot beat that until it has room for the whole response.
        new_notes = slight and prior is not None and len(recent.outputs) < 3 * prior.taps[:, 0].size
        changed = moved.estimate if moved else None
        if not moved and not new_notes:
            changed = estimate_response(recent, limits, drift=present.timing.drift)
        if changed and changed.noise < min(error / 2, _SOME * changed.power):
            candidate = candidate_for(changed, settings, bool(moved) and shrink, basis if moved else None)
            candidates.append(replace(candidate, since=moved.since if moved else recent.start))
        explained = new_notes or (changed is not None and changed.noise < _EXPLAINED * changed.power)
        gross = changed is not None and error > _GROSS * changed.power
        if (candidates and (moved or gross)) or not (candidates or explained or scheduled):
            return candidates
    search = present is None or present.error_ratio > _LOST
    whole = estimate_response(record, limits, prior, search)
    return [candidate_for(whole, settings, shrink, basis), *candidates] if whole else candidates


def _prior(present: Present | None) -> Estimate | None:
    if (
        present is None or present.estimate is None or present.estimate.floor > 0.5
    ):  # it explains too little to build on
        return None
    taps = present.system.impulse_response(len(present.estimate.taps))
    return replace(present.estimate, timing=present.timing, taps=taps)


def candidate_for(estimate: Estimate, settings: Settings, shrink: bool, basis: TibBasis | None) -> Candidate:
    learner = learner_for(estimate, settings, shrink, basis)
    if isinstance(learner, AdaptiveFir):
        return Candidate(learner, estimate.taps, estimate)
    reach = min(learner.reach, 2 * len(estimate.taps) + 1024)
    return Candidate(learner, ChannelModel(learner.system()).taps(reach), estimate)


def learner_for(estimate: Estimate, settings: Settings, shrink: bool, basis: TibBasis | None = None) -> Learner:
    """An adaptive filter of the structure that the settings ask for, which starts from the estimate.

    `basis` is that of the running model. Unless this is a time to `shrink`, it is kept for as long as it will do.
    """
    taps, tolerance, tib = estimate.taps, settings.limits.tolerance, None
    if settings.basis is not None:
        tib = fit_on_basis(estimate, settings.basis)
    elif settings.structure == "tib":
        tib = smallest_tib(estimate, tolerance, settings.max_order, required=True)
    elif settings.structure == "auto" and len(taps) <= _LONGEST_FOR_TIB:
        if basis is not None and not shrink:
            tib = refitted_tib(estimate, tolerance, basis)
        if tib is None and (shrink or basis is not None or len(taps) <= _QUICK_TO_SHRINK):
            fewest = fewest_states(estimate, tolerance)
            for order in (_FEW_STATES, settings.max_order):  # the first search takes a fifth of the time
                if tib is None and order >= fewest:
                    tib = smallest_tib(estimate, tolerance, order, required=False)
    if tib is None:
        return AdaptiveFir(taps, settings.hop, settings.memory, estimate.information)
    return settings.on_basis(tib.basis, tib.coefficients, tib.gram * min(1.0, settings.memory / estimate.frames))

"""The refresh job: from a snapshot of raw data to new adaptive filters, ready to be validated on later data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.compact import TibFit, fewest_states, fit_on_basis, refitted_tib, smallest_tib
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.record import Record, Timing
from streamflow.lti.fitting.response import FRAMES_PER_TAP, estimate_response
from streamflow.lti.fitting.spectra import BINS, autocorrelation, energy_spectrum
from streamflow.lti.systems import System
from streamflow.lti.tib.basis import TibBasis
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.archive import Snapshot
from streamflow.stages.identification.realignment import realigned
from streamflow.stages.identification.schedule import OrderSearch
from streamflow.stages.identification.settings import AdaptiveFilter, Settings
from streamflow.storable import storable

_LONGEST_FOR_TIB = 16384  # taps; beyond this a response is a room's, which no small order fits
_FEW_STATES = 32  # searched first, which takes a fifth of the time and suffices for most loudspeakers
_ALWAYS_SEARCHED = 256  # taps: the search for a low order is so quick that it need not wait for its turn
_TAIL_TAPS = 1024  # beyond twice the FIR's length, by when the response of a TIB model fitted to it has died away
_CHANGE_GAIN = 0.5  # of the error since the onset (-3 dB): what a changed channel must bring it down to
_MIXED = 2.0  # times the last fit's error (3 dB): as much as a changed channel must then take off it
_LATEST_SHARE = 1 / 3  # of a record that spans a change: likely to lie after it, and enough for a long response
_UNHEARD = 30.0  # times the energy behind the last fit (15 dB): it knew next to nothing of such a frequency
_MOVED_ON = 0.05  # of the input's energy at such frequencies: more than a new instrument brings
_MOSTLY = 0.5  # of the error's energy

# Errors, as shares of the output's power.
_SLIGHT = 0.01  # too small for a voice
_DELAY_IN_DOUBT = 0.03  # large enough to come from a wrong delay, which is then searched afresh
_GROSS = 0.1  # too large for a new note
_USELESS_PRIOR = 0.5  # such a model explains too little to build on
_UNEXPLAINED = 0.8  # such a fit may be chance


@storable("candidate")
@dataclass(frozen=True)
class Candidate:
    filter: AdaptiveFilter | None
    """None for the running one."""
    taps: Array
    """The filter's response."""
    estimate: Estimate
    since: int | None = None
    """The frame from which alone it was learned, if it supposes that the channel changed there."""
    delay_jump: int = 0
    """The frames by which the delay grew before `since`, if nothing else has changed."""
    explains_onset: bool = False
    """Whether the error that rose came from frequencies that were new to the model, and so from no disturbance."""


@dataclass(frozen=True)
class CurrentModel:
    """What the job is told of the running model."""

    system: System
    timing: Timing
    estimate: Estimate | None
    basis: TibBasis | None
    """Of a TIB model."""
    error_ratio: float
    """Its average error against the output."""
    onset: int | None
    """The frame at which an unexplained error began."""
    error_since_onset: float


class _Finding(NamedTuple):
    candidates: list[Candidate]
    """For a changed channel, if there is one."""
    fit_whole: bool
    """Whether the whole record is still worth fitting."""
    is_unheard: bool = False


def refresh(
    snapshot: Snapshot, settings: Settings, current: CurrentModel | None, regular: bool, search: OrderSearch
) -> list[Candidate]:
    """One candidate from the whole record and, during double talk, one from the data since its onset.

    If the whole record turns out to span a change, the first is from its latest part alone.

    Unless the refresh is `regular`, double talk that no channel explains costs only the short fit. `search`
    says how far to look for a small TIB model where the structure is free.
    """
    record = snapshot.record()
    prior = _prior(current)
    candidates: list[Candidate] = []
    is_unheard = False
    if current is not None and current.onset is not None:
        recent = record.since(current.onset + settings.hop)
        candidates, fit_whole, is_unheard = _after_onset(recent, settings, current, prior, regular, search)
        if not fit_whole:
            return candidates
    search_delay = current is None or current.error_ratio > _DELAY_IN_DOUBT
    holds_all = len(record.outputs) < settings.window
    if (
        prior is not None
        and holds_all
        and (is_unheard or search_delay)
        and _unheard_input(record, prior)[1] > _MOVED_ON
    ):
        prior = None  # it adds no data, and its delay and length come from a narrow band
    whole = estimate_response(record, settings.limits, prior, search_delay)
    if whole is None:
        return candidates
    if current is not None and current.onset is None and prior is not None and _mixes_channels(whole, prior, current):
        recent = record.since(record.stop - int(_LATEST_SHARE * len(record.outputs)))
        changed = estimate_response(recent, settings.limits, prior, search=False)
        if changed is not None and changed.error_ratio < _CHANGE_GAIN * whole.error_ratio:
            whole = changed
    overall = _candidate(whole, settings, search, current.basis if current else None)
    return [replace(overall, explains_onset=is_unheard), *candidates]


def _mixes_channels(whole: Estimate, prior: Estimate, current: CurrentModel) -> bool:
    """A change that crept past the detector shows in a fit that is worse than both the last and the running model."""
    noisier = whole.noise_power > _MIXED * prior.noise_power
    return noisier and whole.error_ratio > max(_MIXED * prior.error_ratio, current.error_ratio)


def _after_onset(
    recent: Record,
    settings: Settings,
    current: CurrentModel,
    prior: Estimate | None,
    regular: bool,
    search: OrderSearch,
) -> _Finding:
    """What the data since the onset of a large error shows."""
    error, frames = current.error_since_onset, len(recent.outputs)
    slight = error * frames < _SLIGHT * float(np.vdot(recent.outputs, recent.outputs))
    moved = realigned(recent, prior, settings.limits, settings.second, slight) if prior else None
    if moved and moved.delay_jump:
        return _Finding([Candidate(None, moved.estimate.taps, moved.estimate, moved.since, moved.delay_jump)], False)
    if prior is not None and _is_unheard(recent, prior):
        return _Finding([], True, is_unheard=True)
    # New notes raise the error slightly. A fit afresh cannot beat that until it has room for the whole response.
    new_notes = slight and prior is not None and frames < FRAMES_PER_TAP * prior.taps[:, 0].size
    if moved and moved.estimate.noise_power > _CHANGE_GAIN * error:  # in loud noise a poor match passes
        moved = None
    if moved:
        changed: Estimate | None = moved.estimate
    else:
        changed = None if new_notes else estimate_response(recent, settings.limits, drift=current.timing.drift)
    if changed is None:
        return _Finding([], new_notes or regular)
    if not changed.noise_power < min(_CHANGE_GAIN * error, _UNEXPLAINED * changed.output_power):
        return _Finding([], new_notes or regular or changed.noise_power < _SLIGHT * changed.output_power)
    if moved:
        return _Finding([replace(_candidate(changed, settings, search, current.basis), since=moved.since)], False)
    gross = error > _GROSS * changed.output_power
    return _Finding([replace(_candidate(changed, settings, OrderSearch.NONE, None), since=recent.start)], not gross)


def _is_unheard(recent: Record, prior: Estimate) -> bool:
    """Whether the error lies at frequencies that the input has moved on to, as a sweep does. That shows no change."""
    unheard, share = _unheard_input(recent, prior)
    if not share:
        return False
    errors = recent.outputs - prior.offset - recent.predicted(prior.timing, prior.taps)
    energy = energy_spectrum(autocorrelation(recent.usable()[:, None] * errors, BINS - 1))
    return bool(energy[unheard].sum() > _MOSTLY * energy.sum())


def _unheard_input(record: Record, prior: Estimate) -> tuple[Array, float]:
    """Which frequencies of the input the prior knows next to nothing of, and their share of its energy."""
    energy = energy_spectrum(autocorrelation(record.aligned(prior.timing), BINS - 1))
    unheard = energy > _UNHEARD * prior.input_energy
    return unheard, float(energy[unheard].sum() / (energy.sum() + 1e-300))


def _prior(current: CurrentModel | None) -> Estimate | None:
    if current is None or current.estimate is None or current.estimate.least_error_ratio > _USELESS_PRIOR:
        return None
    taps = current.system.impulse_response(len(current.estimate.taps))
    return replace(current.estimate, timing=current.timing, taps=taps)


def _candidate(estimate: Estimate, settings: Settings, search: OrderSearch, basis: TibBasis | None) -> Candidate:
    new = filter_for(estimate, settings, search, basis)
    if isinstance(new, AdaptiveFir):
        return Candidate(new, estimate.taps, estimate)
    length = min(new.warm_up_frames, 2 * len(estimate.taps) + _TAIL_TAPS)
    return Candidate(new, ChannelModel(new.system()).taps(length), estimate)


def filter_for(
    estimate: Estimate, settings: Settings, search: OrderSearch, basis: TibBasis | None = None
) -> AdaptiveFilter:
    """An adaptive filter of the structure that the settings ask for, which starts from the estimate.

    `basis` is that of the running model. Without a `search`, it is kept for as long as it will do.
    """
    tib = None
    if settings.basis is not None:
        tib = fit_on_basis(estimate, settings.basis)
    elif settings.structure == "tib":
        tib = smallest_tib(estimate, settings.limits.tolerance, settings.max_order, required=True)
    elif settings.structure == "auto" and len(estimate.taps) <= _LONGEST_FOR_TIB:
        tib = _tib_as_good_as_fir(estimate, settings, search, basis)
    if tib is None:
        return AdaptiveFir(estimate.taps, settings.hop, settings.memory, estimate.information)
    remembered = min(1.0, settings.memory / estimate.frames)
    return settings.filter_on(tib.basis, tib.coefficients, tib.gram * remembered)


def _tib_as_good_as_fir(
    estimate: Estimate, settings: Settings, search: OrderSearch, basis: TibBasis | None
) -> TibFit | None:
    tolerance = settings.limits.tolerance
    if search is OrderSearch.NONE:
        if basis is None and len(estimate.taps) > _ALWAYS_SEARCHED:
            return None
        if basis is not None and (tib := refitted_tib(estimate, tolerance, basis)):
            return tib
    fewest = fewest_states(estimate, tolerance)
    only_few = search is OrderSearch.LOW and basis is None
    for order in (_FEW_STATES,) if only_few else (_FEW_STATES, settings.max_order):
        if order >= fewest and (tib := smallest_tib(estimate, tolerance, order, required=False)):
            return tib
    return None

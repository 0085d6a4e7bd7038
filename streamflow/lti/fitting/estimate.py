"""The best FIR for a record: its delay, drift and length are chosen, and disturbed stretches count for less."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.interpolation import REACH
from streamflow.lti.fitting import spectra
from streamflow.lti.fitting.alignment import MAX_DRIFT, drift_left, find_delay, find_drift
from streamflow.lti.fitting.fir import ROUNDING, FirFit, NormalEquations
from streamflow.lti.fitting.knowledge import Estimate, Limits
from streamflow.lti.fitting.offsets import centred, clear_mean
from streamflow.lti.fitting.record import Record, Timing, filtered, section
from streamflow.lti.fitting.span import significant_taps
from streamflow.lti.fitting.weights import robust_weights, worth_refitting

_PRIOR_SHARE = 0.03  # of the energy behind the last estimate: enough to hold what this record does not excite
_MORE = 1.3  # times the energy behind the last estimate
_DRIFT_SHOWS = 1e-4  # a residual under this share of the output leaves no drift worth finding
_PLAIN_OFFSET, _OFFSET_LEFT = 1e-3, 0.05  # shares of the power of a signal, and of a residual
_NOISE_FRAMES = 1 << 16
_PRECURSOR_S = 0.02  # how long before its first strong arrival a response may begin
_SHORTEST_TRIAL = 256
_FLOOR_SHOWS_S = 3  # of data; with less, too few notes have sounded to tell a tail from a floor
_COARSE, _FINE = 5e-3, 5e-4  # of the residual: the gain of a few iterations at which a fit ends


class _Trial:
    """One timing and one set of weights, for which filters of several lengths can be fitted."""

    def __init__(
        self, record: Record, timing: Timing, weights: Array, longest: int, prior: Estimate | None, enough: float
    ) -> None:
        self.enough = enough
        self.record, self.timing, self.weights, self.longest, self.prior = record, timing, weights, longest, prior
        self.inputs = record.aligned(timing, longest)
        self.equations = NormalEquations(self.inputs, record.outputs, weights, longest)
        self.frames = float(weights.sum())

    def taps_of(self, taps: Array, timing: Timing, length: int) -> Array:
        """Taps that were found with another bulk delay, on this one's time axis."""
        shift = round(self.timing.at(self.record.stop) - timing.at(self.record.stop))
        return section(taps, shift, shift + length)

    def fit(
        self,
        length: int,
        start: Array,
        residual: float,
        tolerance: float = _FINE,
        skip: int = 0,
        needed: float = np.inf,
    ) -> FirFit:
        equations, prior = self.equations, self.prior
        start = section(start, 0, length)
        # The noise's power over the variance that a tap would have, were the gain spread evenly.
        ridge = residual / self.frames * length * equations.input_energy / equations.output_energy
        stiffness = np.full(spectra.BINS, max(ridge, 1e-11 * equations.input_energy))
        centre = np.zeros_like(start)
        if prior is not None:
            centre, stiffness = self.taps_of(prior.taps, prior.timing, length), stiffness + _PRIOR_SHARE * prior.energy
        return equations.solve(start, centre, stiffness, tolerance, self.enough, skip, needed)

    def penalty(self, length: int) -> float:
        """A factor on the residual, more than fitting noise takes off it: real noise is uneven, and easier to fit."""
        share = min(0.45, length * self.inputs.shape[1] / self.frames)
        return (1 + share / 2 + 6 * share**2) / (1 - share)

    def predicted(self, fit: FirFit) -> Array:
        return filtered(self.inputs[self.longest + 1 - len(fit.taps) :], fit.taps)


def estimate_response(
    record: Record, limits: Limits, prior: Estimate | None = None, search: bool = True, drift: float = 0.0
) -> Estimate | None:
    """None if the record shows no channel.

    `search` looks for the delay afresh even with a `prior`, and for the drift unless that is known.
    """
    outputs = record.usable_outputs()
    if len(outputs) < 8 or not np.ptp(record.inputs, axis=0).any():
        return None
    given = clear_mean(record.inputs, _PLAIN_OFFSET)
    heard = outputs.mean(axis=0) if given.any() else clear_mean(outputs, _PLAIN_OFFSET)
    if prior is not None and not given.any():
        heard = np.where(prior.offset != 0, prior.offset, heard)
    estimate = _estimate(centred(record, given, heard), limits, prior, search, drift)
    if estimate is not None and estimate.offset.any():  # one that showed only in the residual
        heard = heard + estimate.offset
        estimate = _estimate(centred(record, given, heard), limits, prior, search, drift)
    if estimate is None:
        return None
    return replace(estimate, offset=heard + estimate.offset - estimate.taps.sum(axis=0) @ given)


def _estimate(record: Record, limits: Limits, prior: Estimate | None, search: bool, drift: float) -> Estimate | None:
    start = _first_timing(record, limits, prior, search, prior.timing.drift if prior else drift)
    weights = record.usable()
    if start is None or weights.sum() < 8:
        return None
    timing, reach = start
    affordable = _excited_frames(record, timing, weights) // (3 * record.inputs.shape[1])
    known = 0 if prior is None else reach
    longest = limits.taps or max(2, min(limits.max_taps, max(affordable, known)))
    shortest = longest if limits.taps else min(longest, max(_SHORTEST_TRIAL, reach))
    trial = _Trial(record, timing, weights, min(longest, max(2 * shortest, 4096)), prior, limits.tolerance)
    if not trial.equations.input_energy > 0 or not trial.equations.output_energy > 0:
        return None
    start_taps = trial.taps_of(prior.taps, prior.timing, shortest) if prior else np.zeros((1, *_shape(record)))
    noise = prior.floor if prior else 1e-3
    fit = trial.fit(shortest, start_taps, noise * trial.equations.output_energy, _COARSE)
    trial, fit = _lengthened(trial, fit, limits, longest)
    trial, fit, residual = _refined(trial, fit, limits, longest)
    return _trimmed(trial, fit, residual, limits)


def _excited_frames(record: Record, timing: Timing, weights: Array) -> int:
    """Roughly how many usable frames have heard the input: all but those before it starts."""
    power = np.sum(record.aligned(Timing(round(timing.at(record.stop)))) ** 2, axis=1)
    return int(weights[np.argmax(power > 1e-6 * power.mean()) :].sum())


def _shape(record: Record) -> tuple[int, int]:
    return record.outputs.shape[1], record.inputs.shape[1]


def _first_timing(
    record: Record, limits: Limits, prior: Estimate | None, search: bool, drift: float
) -> tuple[Timing, int] | None:
    """A bulk delay that leaves room before the response, and the number of taps known to lie after it."""
    spans = []
    if prior is not None:
        spans.append((prior.timing.at(record.stop), prior.timing.at(record.stop) + len(prior.taps)))
    if limits.delay is not None:
        return Timing(limits.delay), len(prior.taps) if prior else 0
    found = find_delay(record, limits.max_delay) if search or prior is None else None
    if found and limits.drift and not drift:
        drift = find_drift(record, Timing(found[1]), 1 << round(np.log2(limits.rate / 16)))
    if found:
        since_middle = drift * len(record.outputs) / 2
        early = min(max(32, limits.rate * _PRECURSOR_S), (limits.taps or len(record.outputs)) / 16)
        new = found[0] + since_middle - early, found[1] + since_middle + 64
        spans = [new, *(old for old in spans if old[0] - limits.max_taps // 4 < new[0] < old[1])]
    if not spans:
        return None
    first, end = min(span[0] for span in spans), max(span[1] for span in spans)
    room = 32 + min(256, int(end - first) // 32) if limits.taps is None else 0
    offset = max(0, round(first) - room) + (spans[-1][0] - round(spans[-1][0]) if drift else 0)
    return Timing(offset, drift, record.stop), int(end - offset)


def _lengthened(trial: _Trial, fit: FirFit, limits: Limits, longest: int) -> tuple[_Trial, FirFit]:
    """Try longer filters for as long as they pay."""
    enough = 0.1 * limits.tolerance * trial.equations.output_energy
    while len(fit.taps) < longest and fit.residual > enough:
        length = min(longest, len(fit.taps) * (4 if len(fit.taps) < 1024 else 2))
        if length > trial.longest:
            trial = _Trial(
                trial.record, trial.timing, trial.weights, min(longest, 4 * length), trial.prior, trial.enough
            )
        needed = 0.998 * fit.residual * trial.penalty(len(fit.taps)) / trial.penalty(length)
        longer = trial.fit(length, fit.taps, fit.residual, _COARSE, needed=needed)
        if longer.residual > needed:
            break
        fit = longer
    return trial, fit


def _refined(trial: _Trial, fit: FirFit, limits: Limits, longest: int) -> tuple[_Trial, FirFit, Array]:
    """Weigh disturbed frames down and settle the drift. Also returns the weighted residual."""
    record, usable = trial.record, trial.record.usable()
    fit = trial.fit(len(fit.taps), fit.taps, fit.residual)
    for attempt in range(5):
        predicted = trial.predicted(fit)
        residual = record.outputs - predicted
        weights = robust_weights(residual, predicted, usable, trial.prior, limits.tolerance)
        reweigh = attempt < 2 and worth_refitting(weights, trial.weights, residual)
        weights = weights if reweigh else trial.weights
        timing = _drift_settled(trial, fit, predicted, weights) if limits.drift else trial.timing
        if attempt == 4 or (not reweigh and timing == trial.timing):
            break
        other = _Trial(record, timing, weights, trial.longest if reweigh else len(fit.taps), trial.prior, trial.enough)
        if not other.equations.input_energy > 0 or not other.equations.output_energy > 0:
            break
        before = float(weights @ np.sum(residual**2, axis=1))
        refit = other.fit(len(fit.taps), fit.taps, before)
        if refit.residual > 0.99 * before and not reweigh:
            break
        trial, fit = _lengthened(other, refit, limits, longest) if reweigh else (other, refit)
    return trial, fit, residual * np.sqrt(trial.weights)[:, None]


def _drift_settled(trial: _Trial, fit: FirFit, predicted: Array, weights: Array) -> Timing:
    record, timing = trial.record, trial.timing
    room = timing.at(record.start) + np.argmax(np.abs(fit.taps).max(axis=(1, 2))) >= REACH  # to interpolate in
    if room and (timing.drift or fit.residual > _DRIFT_SHOWS * trial.equations.output_energy):
        step, share = drift_left(predicted, record.outputs - predicted, weights)
        if share > (0.002 if timing.drift else 0.05) and abs(timing.drift + step) < MAX_DRIFT:
            return timing.with_drift(timing.drift + step, (record.start + record.stop) // 2)
    return timing


def _trimmed(trial: _Trial, fit: FirFit, residual: Array, limits: Limits) -> Estimate:
    """Cut off the taps at both ends that hold nothing but noise, and fit the rest once more."""
    frames, outputs, prior = trial.frames, fit.taps.shape[1], trial.prior
    power = trial.equations.output_energy / frames
    inflation = 1 / (1 - min(0.5, fit.taps[:, 0].size / frames))
    energy = spectra.mean_over_channels(spectra.smooth_spectrum(trial.equations.correlation))
    sample = residual[trial.weights > 0][-_NOISE_FRAMES:]
    noise = spectra.mean_over_channels(spectra.smooth_spectrum(spectra.autocorrelation(sample, 256)))
    noise *= fit.residual / outputs / (noise.mean() + 1e-300)
    information = energy / (noise * inflation / frames + ROUNDING * power / outputs)
    left = fit.residual * inflation / frames
    floor = min(left / power, 1.0)
    offset = clear_mean(residual[trial.weights == 1], _OFFSET_LEFT) * (floor > limits.tolerance)
    if prior is not None:  # what was known stands, except where this record has more to say
        information = np.where(energy > _MORE * prior.energy, information, np.maximum(information, prior.information))
        floor = floor if energy.sum() > _MORE * prior.energy.sum() else min(floor, prior.floor)
        energy = np.maximum(energy, prior.energy)
    estimate = Estimate(trial.timing, fit.taps, energy, information, left, power, frames, floor, offset)
    if limits.taps:
        return estimate
    first, end, floor_start = significant_taps(estimate, limits.tolerance)
    latest = limits.max_delay if limits.delay is None else limits.delay
    first = min(first, max(0, latest - int(trial.timing.at(trial.record.stop))))
    if first < floor_start < end and frames > _FLOOR_SHOWS_S * limits.rate:
        needed = fit.residual * trial.penalty(len(fit.taps)) / trial.penalty(floor_start)
        shorter = trial.fit(floor_start, fit.taps, fit.residual, skip=first, needed=needed)
        if shorter.residual <= needed:
            return replace(estimate, timing=trial.timing.shifted(first), taps=shorter.taps[first:])
    if end - first < len(fit.taps):
        fit = trial.fit(end, fit.taps, fit.residual, skip=first)
    return replace(estimate, timing=trial.timing.shifted(first), taps=fit.taps[first:])

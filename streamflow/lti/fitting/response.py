"""The best FIR for a record: its delay, drift and length are chosen, and disturbed stretches count for less."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.fourier import size_for
from streamflow.kernels.interpolation import REACH
from streamflow.lti.fitting.alignment import MAX_DRIFT, drift_left, find_delay, find_drift
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.fir import FirFit
from streamflow.lti.fitting.length import first_length, has_room, is_noisier, lengthened, trimmed
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.offsets import centred, significant_mean
from streamflow.lti.fitting.precision import variance_inflation, with_precision
from streamflow.lti.fitting.problem import COARSE, FINE, FirProblem
from streamflow.lti.fitting.record import Record, Timing, frame_products
from streamflow.lti.fitting.span import significant_taps
from streamflow.lti.fitting.weights import robust_weights, worth_refitting

FRAMES_PER_TAP = 3
"""The least data for each unknown. With less, a fit mostly follows the noise."""

_FEWEST_FRAMES = 8  # room for two taps
_PLAIN_OFFSET = 1e-3  # of a signal's power (-30 dB): a smaller mean is left until the residual shows it
_INPUT_ONSET = 1e-6  # of the input's mean power (-60 dB): what comes before is silence
_ASSUMED_ERROR = 1e-3  # of the output (-30 dB): sets the first ridge, when no residual is known yet

# Where the response lies.
_PRECURSOR_S = 0.02  # how long before its first strong arrival a response may begin
_PRECURSOR_SHARE = 1 / 16  # of the taps or the record, at most, so that a short filter keeps room for the response
_LEAD_IN = 32  # frames, at least, before the response: room for the ringing of a converter's filter
_LEAD_IN_SHARE = 32  # and one frame more for this many of the response
_LONGEST_EXTRA_LEAD_IN = 256  # frames; each is a tap to fit
_AFTER_PEAK = 64  # frames past the strongest arrival that surely belong to the response
_DRIFT_SEGMENTS_PER_S = 16  # short enough that the largest drift moves a segment by about a frame

# How long it is.
_FIRST_LAGS = 4096  # correlated at once, which costs little more than fewer and serves the next lengths too
_STEADY = 1.1  # inflation, at most: a residual that follows the input's level more closely may be a missing tail

# Refinement.
_PASSES = 5  # at most: each costs a pass over the record, and the drift settles in two or three
_REWEIGHTINGS = 2  # of those; later ones hardly move the weights
_DRIFT_SHOWS = 1e-4  # a residual under this share of the output leaves no drift worth finding
_DRIFT_SHOWS_S = 0.4  # of data; in less, a few cycles of bass cannot tell drift from the phase of the response
_NEW_DRIFT = 0.05  # of the residual: what a drift must explain to be believed, as it makes all reading interpolated
_DRIFT_STEP = 0.002  # of the residual: what a correction of a known drift must explain to be worth a pass
_DRIFT_GAIN = 0.99  # of the residual: what the fit with that drift must then get under


def estimate_response(
    record: Record, limits: Limits, prior: Estimate | None = None, search: bool = True, drift: float = 0.0
) -> Estimate | None:
    """None if the record shows no channel.

    `search` looks for the delay afresh even with a `prior`, and for the drift unless that is known.
    """
    outputs = record.usable_outputs()
    if len(outputs) < _FEWEST_FRAMES or not np.ptp(record.inputs, axis=0).any():
        return None
    input_offset = significant_mean(record.inputs, _PLAIN_OFFSET)
    output_offset = outputs.mean(axis=0) if input_offset.any() else significant_mean(outputs, _PLAIN_OFFSET)
    if prior is not None and not input_offset.any():
        output_offset = np.where(prior.offset != 0, prior.offset, output_offset)
    estimate = _estimate(centred(record, input_offset, output_offset), limits, prior, search, drift)
    if estimate is not None and estimate.offset.any():  # one that showed only in the residual
        output_offset = output_offset + estimate.offset
        estimate = _estimate(centred(record, input_offset, output_offset), limits, prior, search, drift)
    if estimate is None:
        return None
    return replace(estimate, offset=output_offset + estimate.offset - estimate.taps.sum(axis=0) @ input_offset)


def _estimate(record: Record, limits: Limits, prior: Estimate | None, search: bool, drift: float) -> Estimate | None:
    start = _first_timing(record, limits, prior, search, prior.timing.drift if prior else drift)
    weights = record.usable()
    if start is None or weights.sum() < _FEWEST_FRAMES:
        return None
    timing, known_length = start
    inputs, outputs = record.inputs.shape[1], record.outputs.shape[1]
    if limits.taps:
        length = longest = limits.taps
    else:
        affordable = _excited_frames(record, timing, weights) // (FRAMES_PER_TAP * inputs)
        longest = max(2, min(limits.max_taps, max(affordable, known_length if prior else 0)))
        length = min(longest, first_length(known_length, prior))
    lags = min(longest, max(size_for(length), _FIRST_LAGS))
    problem = FirProblem(record, timing, weights, lags, prior, limits.tolerance)
    if not problem.has_signal:
        return None
    start_taps = problem.taps_of(prior, length) if prior else np.zeros((1, outputs, inputs))
    error_ratio = prior.least_error_ratio if prior else _ASSUMED_ERROR
    convergence = FINE if limits.taps or timing.drift else COARSE
    fit = problem.fit(length, start_taps, error_ratio * problem.equations.output_energy, convergence)
    # Trying a longer filter costs more than all the rest, so a long one that is known is first asked if it has room.
    known = prior if not search and length > _FIRST_LAGS else None
    if known is None:
        problem, fit = lengthened(problem, fit, longest)
    while True:
        problem, fit, residual = _refined(problem, fit, limits, len(fit.taps) if known else longest)
        estimate, information = with_precision(problem, fit, residual)
        if limits.taps:
            return estimate
        inflation = variance_inflation(problem, residual)
        span = significant_taps(fit.taps, information / inflation, problem.frames, limits.tolerance)
        leaves_only_noise = known is not None and inflation < _STEADY and not is_noisier(estimate, known)
        if known is None or (leaves_only_noise and has_room(fit, span.floor_start)):
            break
        problem, longer = lengthened(problem, fit, longest)
        if longer is fit:
            break
        fit, known = longer, None
    return trimmed(problem, fit, estimate, span, limits)


def _excited_frames(record: Record, timing: Timing, weights: Array) -> int:
    """Roughly how many usable frames have heard the input: all but those before it starts."""
    inputs = record.aligned(Timing(round(timing.at(record.stop))))
    faint = np.sqrt(_INPUT_ONSET * np.vdot(inputs, inputs) / inputs.size)
    return int(weights[np.argmax((inputs > faint) | (inputs < -faint)) // inputs.shape[1] :].sum())


def _first_timing(
    record: Record, limits: Limits, prior: Estimate | None, search: bool, drift: float
) -> tuple[Timing, int] | None:
    """A bulk delay that leaves room before the response, and the number of taps known to lie after it."""
    if limits.delay is not None:
        return Timing(limits.delay), len(prior.taps) if prior else 0
    spans = []
    if prior is not None:
        spans.append((prior.timing.at(record.stop), prior.timing.at(record.stop) + len(prior.taps)))
    arrivals = find_delay(record, limits.max_delay) if search or prior is None else None
    if arrivals:
        earliest, strongest = arrivals
        if limits.drift and not drift:
            segment = 1 << round(np.log2(limits.rate / _DRIFT_SEGMENTS_PER_S))
            drift = find_drift(record, Timing(strongest), segment)
        since_middle = drift * len(record.outputs) / 2
        longest_precursor = _PRECURSOR_SHARE * (limits.taps or len(record.outputs))
        precursor = min(max(_LEAD_IN, limits.rate * _PRECURSOR_S), longest_precursor)
        new = earliest + since_middle - precursor, strongest + since_middle + _AFTER_PEAK
        spans = [new, *(old for old in spans if old[0] - limits.max_taps // 4 < new[0] < old[1])]
    if not spans:
        return None
    first = min(span[0] for span in spans)
    end = max(span[1] for span in spans)
    lead_in = _LEAD_IN + min(_LONGEST_EXTRA_LEAD_IN, int(end - first) // _LEAD_IN_SHARE) if limits.taps is None else 0
    fraction = spans[-1][0] - round(spans[-1][0]) if drift else 0
    offset = max(0, round(first) - lead_in) + fraction
    earlier = round(spans[-1][0] - offset)
    return Timing(offset + earlier, drift, record.stop).skipping(-earlier), int(end - offset)


def _refined(problem: FirProblem, fit: FirFit, limits: Limits, longest: int) -> tuple[FirProblem, FirFit, Array]:
    """Weigh disturbed frames down and settle the drift. Also returns the residual."""
    record, usable = problem.record, problem.record.usable()
    # With little more data than taps, what is left is the tail that had no room, and not a disturbance.
    reweightings = _REWEIGHTINGS if problem.frames > 2 * FRAMES_PER_TAP * fit.taps[:, 0].size else 0
    for attempt in range(_PASSES):
        predicted = problem.predicted(fit)
        residual = record.outputs - predicted
        weights = problem.weights
        if attempt < reweightings:
            robust = robust_weights(residual, predicted, usable, problem.prior, limits.tolerance)
            weights = robust if worth_refitting(robust, weights, residual) else weights
        reweigh = weights is not problem.weights
        may_drift = limits.drift and (problem.timing.drift or problem.frames > _DRIFT_SHOWS_S * limits.rate)
        timing = _drift_settled(problem, fit, predicted, weights) if may_drift else problem.timing
        if attempt == _PASSES - 1 or (not reweigh and timing == problem.timing):
            break
        other = problem.variant(timing, weights, problem.longest if reweigh else len(fit.taps))
        if not other.has_signal:
            break
        before = float(weights @ frame_products(residual, residual))
        refit = other.fit(len(fit.taps), fit.taps, before)
        if refit.residual > _DRIFT_GAIN * before and not reweigh:
            break
        problem, fit = lengthened(other, refit, longest) if reweigh else (other, refit)
    return problem, fit, residual


def _drift_settled(problem: FirProblem, fit: FirFit, predicted: Array, weights: Array) -> Timing:
    record, timing = problem.record, problem.timing
    peak = np.argmax(np.abs(fit.taps).max(axis=(1, 2)))
    can_interpolate = timing.at(record.start) + peak >= REACH
    if can_interpolate and (timing.drift or fit.residual > _DRIFT_SHOWS * problem.equations.output_energy):
        step, explained = drift_left(predicted, record.outputs - predicted, weights)
        if explained > (_DRIFT_STEP if timing.drift else _NEW_DRIFT) and abs(timing.drift + step) < MAX_DRIFT:
            return timing.with_drift(timing.drift + step, (record.start + record.stop) // 2)
    return timing

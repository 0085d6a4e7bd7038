"""The validation job: whether a refreshed model is better than the running one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.archive import Snapshot
from streamflow.stages.identification.refresh import Candidate
from streamflow.storable import storable

_CERTAIN = 5.0  # standard deviations; more than white noise would need, as real noise is coloured
_LIKELY = 0.5  # standard deviations: enough where a wrong swap costs next to nothing
_CHANGE_MARGIN = 0.5  # of the running model's error, for a candidate that throws the older data away
_FIRST_MARGIN = 0.8  # of the output; on a slow sweep, chance does better than the z-score allows for
_TIB_ALLOWANCE = 0.25  # of the error (about 1 dB): what a TIB model may lose for being smaller than a long FIR
_LARGEST_TIB_ALLOWANCE = 3e-4  # of the output (-35 dB): in loud noise, 1 dB of error would buy a useless model
_MOST_TAPS_PER_FRAME = 0.5  # bounds the correction of an in-sample error at a factor of 2

_SEGMENT = 512  # frames over which an outlier's power is taken: about a syllable's onset or a knock
_OUTLIER = 4  # times the lower quartile of the segments' powers (6 dB), which a voice in most of them leaves alone
_OUTLIER_RANGE = 1e-4  # of the loudest segment (-40 dB), so that silent segments do not set the standard


@dataclass(frozen=True)
class Baseline:
    """The running model, which a candidate has to beat."""

    errors: Array
    """(frames, outputs), up to the end of the validation."""
    is_fir: bool
    in_double_talk: bool


@storable("validation_winner")
@dataclass(frozen=True)
class Winner:
    """The best candidate, with the powers in a frame that it gave."""

    candidate: Candidate
    output_power: float
    prediction_power: float
    error_powers: Array  # (outputs,)
    error_ratio: float
    """Its error against the running model's."""
    warm_until: int = 0
    """The frame up to which the candidate's filter has been run."""


def validate(candidates: list[Candidate], snapshot: Snapshot, baseline: Baseline | None) -> Winner | None:
    """Compare the candidates on frames that they were not fitted to, and bring the winner's filter up to the last."""
    record = snapshot.record()
    winner = best_candidate(candidates, record, baseline, in_sample=False)
    if winner is None or (new := winner.candidate.filter) is None:
        return winner
    new.warm(record.since(record.stop).aligned(winner.candidate.estimate.timing, new.warm_up_frames))
    return replace(winner, warm_until=record.stop)


def best_candidate(
    candidates: list[Candidate], record: Record, baseline: Baseline | None, in_sample: bool
) -> Winner | None:
    """The candidate to take, if any.

    With `in_sample`, they were fitted to these very frames, and their errors are raised by what that gains.
    """
    usable = record.usable() > 0
    if not usable.any():
        return None
    best = None
    for candidate in candidates:
        outputs = record.outputs[usable] - candidate.estimate.offset
        predicted = record.predicted(candidate.estimate.timing, candidate.taps)[usable]
        residual = outputs - predicted
        if in_sample:
            taps_per_frame = min(_MOST_TAPS_PER_FRAME, candidate.estimate.taps[:, 0].size / len(residual))
            residual *= 1 / (1 - taps_per_frame) ** 0.5
        old_residual = outputs if baseline is None else baseline.errors[usable]
        weights = _outlier_weights(residual, old_residual)
        new, old, without_model = (weights * signal for signal in (residual, old_residual, outputs))
        error_ratio = _energy(new) / (_energy(old) + 1e-300)
        if candidate.since is not None:
            wins = error_ratio < _CHANGE_MARGIN * (best.error_ratio if best else 1)
        elif baseline is None:
            wins = _z_score(new, old) > _LIKELY if in_sample else error_ratio < _FIRST_MARGIN
        else:
            wins = _improves(isinstance(candidate.filter, AdaptiveFir), baseline, new, old, without_model)
        if wins and _z_score(new, without_model) > _CERTAIN:
            output_power, prediction_power = (_energy(signal) / len(signal) for signal in (outputs, predicted))
            best = Winner(candidate, output_power, prediction_power, np.mean(residual**2, axis=0), error_ratio)
    return best


def _improves(is_fir: bool, baseline: Baseline, new: Array, old: Array, outputs: Array) -> bool:
    """Whether a model with the residual `new` should follow one with `old`. A TIB model may cost a little error."""
    new_error, old_error = _energy(new), _energy(old)
    allowance = min(_TIB_ALLOWANCE * min(new_error, old_error), _LARGEST_TIB_ALLOWANCE * _energy(outputs))
    if baseline.is_fir and not is_fir and not baseline.in_double_talk:
        return new_error < old_error + allowance
    if is_fir and not baseline.is_fir:
        return new_error + allowance < old_error
    return _z_score(new, old) > (_CERTAIN if baseline.in_double_talk else _LIKELY)


def _energy(signal: Array) -> float:
    return float(np.vdot(signal, signal))


def _z_score(better: Array, worse: Array) -> float:
    """How many standard deviations less energy the first residual has, were both the same but for white noise."""
    energy = _energy(better)
    deviation = 2 * math.sqrt(energy * _energy(worse - better) / better.size)
    return (_energy(worse) - energy) / (deviation + 1e-300)


def _outlier_weights(one: Array, other: Array) -> Array:
    """(frames, 1): weights that tone down the segments in which both residuals are far larger than they mostly are."""
    starts = np.arange(0, len(one), _SEGMENT)
    power = np.minimum(*(np.add.reduceat(np.sum(x**2, axis=1), starts) for x in (one, other)))
    limit = _OUTLIER * np.quantile(power, 0.25) + _OUTLIER_RANGE * power.max() + 1e-300
    return np.repeat(np.sqrt(limit / np.maximum(power, limit)), _SEGMENT)[: len(one), None]

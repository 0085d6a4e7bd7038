"""The trial job: whether a refreshed model is better than the running one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.archive import Snapshot
from streamflow.stages.identification.refresh import Candidate

_SURE, _LIKELY = 5.0, 0.5  # standard deviations; more than white noise would need, as real noise is coloured
_PIECE = 512
_CHANGE_MARGIN = 0.5  # of the running model's error, for a candidate that throws the older data away
_FIRST_MARGIN = 0.8  # of the output; chance does better than the test below allows for on a slow sweep
_PRICE_OF_SMALL = 0.25  # of the error (about 1 dB), for a TIB model in the place of a long FIR
_HIGHEST_PRICE = 3e-4  # of the output (-35 dB): in loud noise, 1 dB of error would buy a useless model


@dataclass(frozen=True)
class Incumbent:
    """The running model, as a trial sees it."""

    errors: Array
    """(frames, outputs), up to the end of the trial."""
    is_fir: bool
    disturbed: bool


@dataclass(frozen=True)
class Verdict:
    """The winner, with the powers in a frame that it gave."""

    candidate: Candidate
    output: float
    predicted: float
    errors: Array  # (outputs,)
    ratio: float
    """Its error against the running model's."""
    warm_until: int = 0
    """The frame up to which the candidate's filter has been run."""


def _margin(better: Array, worse: Array) -> float:
    """How many standard deviations less energy the first residual has, were both the same but for white noise."""
    energy, difference = float(np.vdot(better, better)), worse - better
    spread = 2 * math.sqrt(energy * float(np.vdot(difference, difference)) / better.size)
    return (float(np.vdot(worse, worse)) - energy) / (spread + 1e-300)


def _calm(one: Array, other: Array) -> Array:
    """(frames, 1): weights that tone down the stretches in which both residuals are far larger than they mostly are."""
    starts = np.arange(0, len(one), _PIECE)
    power = np.minimum(*(np.add.reduceat(np.sum(x**2, axis=1), starts) for x in (one, other)))
    usual = 4 * np.quantile(power, 0.25) + 1e-4 * power.max() + 1e-300
    return np.repeat(np.sqrt(usual / np.maximum(power, usual)), _PIECE)[: len(one), None]


def trial(candidates: list[Candidate], snapshot: Snapshot, running: Incumbent | None) -> Verdict | None:
    """Judge the candidates on frames that they were not fitted to, and bring the winner's filter up to the last."""
    record = snapshot.record()
    verdict = judge(candidates, record, running, fitted=False)
    if verdict is None or (learner := verdict.candidate.learner) is None:
        return verdict
    past = record.since(record.stop).aligned(verdict.candidate.estimate.timing, learner.reach)
    learner.warm(past)
    return replace(verdict, warm_until=record.stop)


def judge(candidates: list[Candidate], record: Record, running: Incumbent | None, fitted: bool) -> Verdict | None:
    """The candidate to take, if any.

    With `fitted`, the candidates were fitted to these very frames, and their errors are raised by what that gains.
    """
    usable, best = record.usable() > 0, None
    if not usable.any():
        return None
    for candidate in candidates:
        outputs = record.outputs[usable] - candidate.estimate.offset
        predicted = record.predicted(candidate.estimate.timing, candidate.taps)[usable]
        residual, errors = outputs - predicted, outputs if running is None else running.errors[usable]
        if fitted:
            residual *= 1 / (1 - min(0.5, candidate.estimate.taps[:, 0].size / len(residual))) ** 0.5
        weights = _calm(residual, errors)
        new, old, whole = weights * residual, weights * errors, weights * outputs
        ratio = float(np.vdot(new, new)) / (float(np.vdot(old, old)) + 1e-300)
        if candidate.since is not None:
            wins = ratio < _CHANGE_MARGIN * (best.ratio if best else 1)
        elif running is None:
            wins = _margin(new, old) > _LIKELY if fitted else ratio < _FIRST_MARGIN
        else:
            wins = _improves(isinstance(candidate.learner, AdaptiveFir), running, new, old, whole)
        if wins and _margin(new, whole) > _SURE:
            output, prediction = (float(np.vdot(x, x)) / len(x) for x in (outputs, predicted))
            best = Verdict(candidate, output, prediction, np.mean(residual**2, axis=0), ratio)
    return best


def _improves(is_fir: bool, running: Incumbent, new: Array, old: Array, outputs: Array) -> bool:
    """Whether a model with the residual `new` should follow one with `old`. A TIB model may cost a little error."""
    new_error, old_error, output = (float(np.vdot(x, x)) for x in (new, old, outputs))
    price = min(_PRICE_OF_SMALL * min(new_error, old_error), _HIGHEST_PRICE * output)
    if running.is_fir and not is_fir and not running.disturbed:
        return new_error < old_error + price
    if is_fir and not running.is_fir:
        return new_error + price < old_error
    return _margin(new, old) > (_SURE if running.disturbed else _LIKELY)

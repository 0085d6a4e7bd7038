"""Whether a refreshed model is better than the running one."""

import math
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record
from streamflow.stages.learning.adaptive_fir import AdaptiveFir
from streamflow.stages.learning.refresh import Candidate, Learner

_SURE, _LIKELY = 5.0, 0.5  # standard deviations; more than white noise would need, as real noise is coloured
_PIECE = 512
_CHANGE_MARGIN = 0.5  # of the running model's error, for a candidate that throws the older data away
_FIRST_MARGIN = 0.8  # of the output; chance does better than the test below allows for on a slow sweep
_PRICE_OF_SMALL = 1.25  # about 1 dB of error, for a TIB model in the place of a long FIR


@dataclass(frozen=True)
class Verdict:
    """The winner, with the powers in a frame that it gave."""

    candidate: Candidate
    output: float
    predicted: float
    errors: Array  # (outputs,)
    ratio: float
    """Its error against the running model's."""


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


def judge(
    candidates: list[Candidate],
    predictions: list[Array],
    record: Record,
    running: Learner | None,
    disturbed: bool,
    fitted: bool,
) -> Verdict | None:
    """The candidate to take, if any. `record.inputs` holds the running model's errors, beside the outputs.

    With `fitted`, the candidates were fitted to these very frames, and their errors are raised by what that gains.
    """
    usable = record.usable() > 0
    errors, best = record.inputs[usable], None
    for candidate, prediction in zip(candidates, predictions, strict=True):
        outputs = record.outputs[usable] - candidate.estimate.offset
        residual = outputs - prediction[usable]
        if running is None:
            errors = outputs
        if not residual.size:
            return None
        if fitted:
            residual *= 1 / (1 - min(0.5, candidate.estimate.taps[:, 0].size / len(residual))) ** 0.5
        weights = _calm(residual, errors)
        new, old = weights * residual, weights * errors
        ratio = float(np.vdot(new, new)) / (float(np.vdot(old, old)) + 1e-300)
        is_long, was_long = (isinstance(learner, AdaptiveFir) for learner in (candidate.learner, running))
        if candidate.since is not None:
            wins = ratio < _CHANGE_MARGIN * (best.ratio if best else 1)
        elif running is None and not fitted:
            wins = ratio < _FIRST_MARGIN
        elif was_long and not is_long and not disturbed:
            wins = ratio < _PRICE_OF_SMALL
        elif is_long and not was_long and running is not None:
            wins = ratio < 1 / _PRICE_OF_SMALL
        else:
            wins = _margin(new, old) > (_SURE if disturbed else _LIKELY)
        if wins and _margin(new, weights * outputs) > _SURE:
            output, predicted = (float(np.vdot(x, x)) / len(x) for x in (outputs, prediction[usable]))
            best = Verdict(candidate, output, predicted, np.mean(residual**2, axis=0), ratio)
    return best

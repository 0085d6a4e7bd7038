"""The search for one output's order, delays and noise colour."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from streamflow.arrays import Array
from streamflow.lti.sensors.judging import EXACT, SLOW, Candidate, judged
from streamflow.lti.sensors.output_error import Fit, Record, Structure, linear_fit, refined, whitened
from streamflow.lti.sensors.poles import angles_of, denominators, within
from streamflow.lti.sensors.records import lagged
from streamflow.lti.sensors.simulation import ridge_solve

MAX_DELAY = 256
_ORDERS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)  # states; sparser higher up, where one more changes little
_ROWS_A_PARAMETER = 6  # at least, or the fit would follow the noise
_PATIENCE = 3  # orders tried in a row without a gain
_NOISE_ORDER = 4  # lags of the autoregression that models the error's colour
_NO_WHITENING = np.ones(1)


def search_candidates(record: Record, max_order: int) -> list[Candidate]:
    """Fits of rising order for the likeliest delays and for none; where slow poles turn up, more.

    A slow pole's free response can stand in for almost anything, so those further fits forgo one or the other.
    """
    delays = _refined_delays(record, regression_delays(record), min(max_order, 2))
    found = list(_ladder(record, delays, max_order, max(delays)))
    order = len(min(found, key=lambda candidate: candidate.cost).structure.angles)
    for other in dict.fromkeys([_refined_delays(record, delays, order), (0,) * len(delays)]):
        if other != delays:
            found += _ladder(record, other, max_order, max(delays))
    leaders = sorted(found, key=lambda candidate: candidate.cost)[:12]
    for other in list(dict.fromkeys(candidate.structure.delays for candidate in leaders if candidate.is_slow))[:2]:
        found += _ladder(replace(record, slowest=SLOW), other, max_order, max(delays))
        found += _ladder(record, other, max_order, max(delays), settled=True)
    return found


def _ladder(
    record: Record, delays: tuple[int, ...], max_order: int, first_row: int, settled: bool = False
) -> Iterator[Candidate]:
    """Three fits for each order: by equation error, by simulation error, and by that error made white."""
    rows = np.count_nonzero(record.weights[max(delays) :])
    rows = min(rows, 2 * record.weights.sum())
    limit = min(max_order, max(1, (rows / _ROWS_A_PARAMETER - 1 - len(delays)) / (len(delays) + 2)))
    lower: list[Fit] = []
    best, misses = np.inf, 0
    for order in (order for order in sorted({*_ORDERS, min(max_order, _ORDERS[-1])}) if order <= limit):
        regression = replace(_regression(record, order, delays), settled=settled)
        starts = (Structure(angles, delays, _NO_WHITENING, settled) for angles in _starts(record, regression, lower))
        fits = [refined(record, linear_fit(record, start), steps=4) for start in starts]
        fits = [refined(record, min(fits, key=lambda fit: fit.loss))]
        lower = [*lower[-1:], fits[0]]
        if _mostly_whole(record, _NOISE_ORDER):
            fits.append(_with_white_error(record, fits[0], regression))
        if order and _mostly_whole(record, order):
            fits.append(linear_fit(record, regression))
        candidates = [judged(record, fit, first_row) for fit in fits]
        yield from candidates
        cost = min(candidate.cost for candidate in candidates)
        best, misses = min(best, cost), 0 if cost < best - 0.02 else misses + 1
        if misses == _PATIENCE + (order < 6) or min(candidate.noise for candidate in candidates) < 10 * EXACT:
            return


def _starts(record: Record, regression: Structure, lower: list[Fit]) -> Iterator[Array]:
    """Poles to start from: the ARX model's, a lower order's with more at zero, and those with one more resonance."""
    order = len(regression.angles)
    yield regression.angles
    if order > 1:
        yield _prefiltered_poles(record, regression)
    for fit in lower[-1:]:
        yield np.pad(fit.structure.angles, (0, order - len(fit.structure.angles)))
    for fit in [fit for fit in lower if len(fit.structure.angles) <= order - 2][-1:]:
        power = np.abs(np.fft.rfft(fit.error * np.sqrt(record.weights))) ** 2
        peak = 2 * np.pi * (1 + np.argmax(np.convolve(power, np.ones(3), "valid"))) / len(fit.error)
        angles = np.append(angles_of(0.95 * np.exp([1j * peak, -1j * peak]), record.radius), fit.structure.angles)
        yield np.pad(angles, (0, order - len(angles)))


def _prefiltered_poles(record: Record, regression: Structure) -> Array:
    """Steiglitz and McBride's iteration: the ARX model of the data filtered by the last one's poles."""
    for _ in range(3):
        signals = np.vstack([record.inputs, record.output])
        for polynomial in denominators(within(regression.angles, 0.99)):
            signals = lfilter([1.0], polynomial, signals)
        filtered = replace(record, inputs=signals[:-1], output=signals[-1])
        regression = _regression(filtered, len(regression.angles), regression.delays)
    return regression.angles


def _mostly_whole(record: Record, lags: int) -> bool:
    """Whether enough known rows have that many known rows before them."""
    known = record.weights > 0
    return bool(2 * np.count_nonzero(lagged(known[:, None], 0, lags + 1)[lags:].all(axis=2)) > known.sum())


def _regress(record: Record, delays: tuple[int, ...], regressors: Array, target: Array) -> Array:
    scale = whitened(record, Structure(np.zeros(0), delays, _NO_WHITENING), np.ones(len(target)))
    scale[: min(len(regressors), len(target) // 8)] = 0
    weighted = regressors * scale
    return ridge_solve(weighted @ weighted.T, weighted @ (target * scale))


def _equation_regressors(record: Record, order: int, delays: Sequence[int], taps: int) -> list[Array]:
    """The output's past, a constant, and each input from its delay on: each (count, rows)."""
    past = lagged(record.output[:, None], 1, order)[:, 0].T if order else np.zeros((0, len(record.output)))
    driven = [lagged(u[:, None], delay, taps)[:, 0].T for u, delay in zip(record.inputs, delays, strict=True)]
    return [past, np.ones((1, len(record.output))), *driven]


def _regression(record: Record, order: int, delays: tuple[int, ...]) -> Structure:
    """The poles of the ARX model, and the whitener that gives that model back."""
    regressors = np.concatenate(_equation_regressors(record, order, delays, order + 1))
    polynomial = np.append(1, -_regress(record, delays, regressors, record.output)[:order])
    return Structure(angles_of(np.roots(polynomial), record.radius), delays, polynomial)


def _with_white_error(record: Record, fit: Fit, regression: Structure) -> Fit:
    """Drift and coloured noise pull a fit by simulation error about; an autoregression of that error takes them out."""
    for _ in range(2):
        past = lagged(fit.error[:, None], 1, _NOISE_ORDER)[:, 0].T
        whitener = np.append(1, -_regress(record, regression.delays, past, fit.error))
        starts = (linear_fit(record, replace(start, whitener=whitener)) for start in (fit.structure, regression))
        fit = refined(record, min(starts, key=lambda fit: fit.loss))
    return fit


def _longest_delay(record: Record) -> int:
    return min(MAX_DELAY, int(np.count_nonzero(record.weights)) // 5)


def regression_delays(record: Record, order: int = 4, taps: int = 3) -> tuple[int, ...]:
    """For each input in turn, where a few taps explain most of what the rest of an ARX model leaves."""
    delays, longest = [0] * len(record.inputs), _longest_delay(record)
    scale = np.sqrt(record.weights) * (np.arange(len(record.output)) >= longest)
    for j in list(range(len(delays))) * min(2, len(delays)):
        parts = _equation_regressors(record, order, delays, taps)
        others = np.concatenate(parts[: 2 + j] + parts[3 + j :]) * scale
        both = np.concatenate([lagged(record.inputs[j][:, None], 0, longest + taps)[:, 0].T, [record.output]]) * scale
        both -= ridge_solve(others @ others.T, others @ both.T).T @ others
        gram = both @ both.T
        windows = [slice(delay, delay + taps) for delay in range(longest + 1)]
        left = np.array([gram[-1, -1] - gram[-1, w] @ ridge_solve(gram[w, w], gram[w, -1], 1e-9) for w in windows])
        chance = 1 + 8 / record.weights.sum()  # the best of many tries gains this much from noise alone
        delays[j] = int(np.argmax(left <= max(left.min(), 0) * chance + EXACT))
    return tuple(delays)


def _refined_delays(record: Record, delays: tuple[int, ...], order: int) -> tuple[int, ...]:
    """Each delay moved while that lowers the simulation error: noise on the output misleads an ARX model."""
    longest = _longest_delay(record)
    weights = record.weights * (np.arange(len(record.output)) >= min(longest, 2 * max(delays) + 8))
    record = replace(record, weights=weights + 1e-300 * (record.weights > 0))
    fit = refined(record, linear_fit(record, replace(_regression(record, order, delays), whitener=_NO_WHITENING)))
    for j in range(len(delays)):
        for step in (8, -8, 2, -2, 1, -1):
            while 0 <= (moved := fit.structure.delays[j] + step) <= longest:
                tried = (*fit.structure.delays[:j], moved, *fit.structure.delays[j + 1 :])
                trial = refined(record, linear_fit(record, replace(fit.structure, delays=tried)), steps=3)
                if trial.loss + EXACT >= (fit.loss + EXACT) * (1 - 2 / record.weights.sum()):
                    break
                fit = trial
    return fit.structure.delays

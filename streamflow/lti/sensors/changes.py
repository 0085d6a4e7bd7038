"""Whether a plant changed in the course of a record, and where.

The record is split at many rows, and the model's readout is fitted to each side (Quandt, "Tests of the hypothesis that
a linear regression system obeys two separate regimes"). The best split is a change if it explains far more than chance
would, and if the two sides disagree by more than either misses its own rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from streamflow.arrays import Array
from streamflow.lti.sensors.output_error import Record, Structure, linear_fit
from streamflow.lti.sensors.poles import angles_of
from streamflow.lti.sensors.records import lagged, rows_needed
from streamflow.lti.sensors.simulation import ridge_solve
from streamflow.storable import storable

_SPLITS = 64  # rows tried as the change, evenly spread; each costs two regressions
_SPARE_POLES = np.array([0.5, 0.8])  # let a side have other dynamics than the model of both
_ROWS_A_WEIGHT = 6  # at least, on either side, or its fit would follow the noise
_SIGNIFICANT = 12.0  # the F statistic
_NOISE_LAGS = 16  # rows of the autoregression that whitens the error, as the F test assumes
_BATCHES = 3  # in the shorter side
_OVER_NOISE = 2.0  # the sides' mean square disagreement, against the larger of their mean square errors
_LEAST_DISAGREEMENT = 0.1**2  # against the output's variance
_STILL = 0.2  # of an input's level before: what moves less than this afterwards cannot be learned again


@storable("plant_change")
@dataclass(frozen=True)
class Change:
    row: int
    """The index of the first row after it."""
    output: int
    strength: float
    """The RMS response to the inputs after it, against the one before."""


def find_change(record: Record, structure: Structure, output: int) -> Change | None:
    """The clearest change in one output, if enough rows follow it to learn the plant again."""
    structure = replace(structure, angles=np.append(angles_of(_SPARE_POLES, record.radius), structure.angles))
    regressors = linear_fit(record, structure).regressors
    driven = len(structure.delays) * (len(structure.angles) + 1)
    rows = np.flatnonzero(record.weights[max(structure.delays) :]) + max(structure.delays)
    x, y, size = regressors[:, rows].T, record.output[rows], driven + 1
    least = max(2 * rows_needed(len(record.inputs)), _ROWS_A_WEIGHT * size)
    if len(rows) < 2 * least:
        return None

    split = _best_split(x, y, least)
    before, after = (_readout(x[part], y[part]) for part in (slice(split), slice(split, None)))
    split = 1 + int(np.argmin(np.cumsum((y - x @ before) ** 2 - (y - x @ after) ** 2)))
    if not least <= split <= len(rows) - least or not _inputs_are_alike(record.inputs[:, rows], split):
        return None
    before, after = (_readout(x[part], y[part]) for part in (slice(split), slice(split, None)))
    errors = y[:split] - x[:split] @ before, y[split:] - x[split:] @ after
    unsplit = y - x @ _readout(x, y)
    explained = np.sum(unsplit**2) - sum(np.sum(error**2) for error in errors)
    disagreement = explained * (1 / split + 1 / (len(rows) - split))
    noise = max(np.mean(error**2) for error in errors)
    if disagreement < max(_OVER_NOISE * noise, _LEAST_DISAGREEMENT):
        return None
    if disagreement < _SIGNIFICANT * size * _chance(errors):
        return None
    if _whitened_statistic(x, y, split, unsplit) < _SIGNIFICANT * size:
        return None
    old, new = (np.std(x[:, :driven] @ readout[:driven]) for readout in (before, after))
    return Change(int(rows[split]), output, float(new / max(old, 1e-300)))


def _chance(errors: tuple[Array, Array]) -> float:
    """The mean square disagreement that each weight gives by chance, from the errors on the two sides.

    Errors that drift do not average out, which the means of batches of them show.
    """
    shorter, longer = sorted(errors, key=len)
    rows, variances = len(shorter) // _BATCHES, []
    for error in errors:
        means = error[: len(error) // rows * rows].reshape(-1, rows).mean(axis=1)
        variances += [np.mean(error**2), rows * np.mean(means**2)]
    return float(max(variances) * (1 / len(shorter) + 1 / len(longer)))


def _whitened_statistic(x: Array, y: Array, split: int, error: Array) -> float:
    """What the split explains, in variances of the noise, once an autoregression of `error` has made that white.

    A disturbance that wanders can put the two sides far apart. Its steps are ordinary, and a change's are not.
    """
    lags = min(_NOISE_LAGS, len(error) // 8)
    whitener = np.append(1, -_readout(lagged(error[:, None], 1, lags)[lags:, 0], error[lags:]))
    is_after = np.arange(len(y))[:, None] >= split
    white = lfilter(whitener, 1, np.column_stack([x, x * is_after, y]), axis=0)[lags:]
    target = white[:, -1]
    whole, parted = (np.sum((target - z @ _readout(z, target)) ** 2) for z in (white[:, : x.shape[1]], white[:, :-1]))
    return float((whole - parted) * len(target) / (parted + 1e-300))


def _readout(x: Array, y: Array) -> Array:
    return ridge_solve(x.T @ x, x.T @ y, 1e-9 * len(y))


def _best_split(x: Array, y: Array, least: int) -> int:
    """Of splits that are evenly spread, and denser toward the end, where a live stream's change lies."""
    spread = np.linspace(least, len(y) - least, _SPLITS), len(y) - np.geomspace(least, len(y) - least, _SPLITS // 4)
    splits = np.unique(np.rint(np.concatenate(spread)).astype(int))
    grams = np.cumsum([part.T @ part for part in np.split(np.column_stack([x, y]), splits)], axis=0)

    def left(gram: Array) -> float:
        return float(gram[-1, -1] - gram[-1, :-1] @ ridge_solve(gram[:-1, :-1], gram[:-1, -1], 1e-9 * len(y)))

    return int(splits[np.argmin([left(gram) + left(grams[-1] - gram) for gram in grams[:-1]])])


def _inputs_are_alike(inputs: Array, split: int) -> bool:
    """Whether they go on moving, over much the same range. In another range a plant may differ with no change."""
    before, after = inputs[:, :split], inputs[:, split:]
    moving = after.std(axis=1) >= _STILL * before.std(axis=1)
    near = np.abs(after.mean(axis=1) - before.mean(axis=1)) <= before.std(axis=1) + after.std(axis=1)
    return bool(np.all(moving & near))

"""A channel model from a record of sensor inputs and outputs."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.changes import Change, find_change
from streamflow.lti.sensors.judging import EXACT, Candidate, judged, mixture
from streamflow.lti.sensors.merging import merged, simulated
from streamflow.lti.sensors.output_error import Record, Structure, linear_fit, refined
from streamflow.lti.sensors.records import MAX_SENSOR_ORDER, is_known, rows_needed, standardised
from streamflow.lti.sensors.search import regression_delays, search_candidates
from streamflow.lti.sensors.simulation import resting_inputs, resting_outputs
from streamflow.lti.sensors.validation import FITTED_SHARE, optimism
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.storable import storable

_SPECTRUM_BINS = 513  # at most, from 0 to half the rate, as a transform of 1024 rows gives
_BRIDGED_ROWS = 3  # missing inputs in a row that are filled in and trusted; more are a gap
_SETTLING_ROWS = 20  # after a gap and the delay, while the outputs still answer to unknown inputs
_MOST_CHANGES = 4  # in one record
Structures = list[list[Structure]]


@storable("sensor_fit")
@dataclass(frozen=True)
class SensorFit:
    model: ChannelModel
    structures: Structures
    """What the search found for each output. A later fit can start from it and skip the search."""
    record_error_db: float | None = None
    """The error on the rows fitted, against the outputs. The model's `error_db` is for new rows, or None if unknown."""
    optimism: Array | None = None
    """For each output, the error on new rows over the model's `noise_level`, with NaN where that is unknown."""
    change: Change | None = None
    """The last change of the plant in the record. The model is then of the rows after it."""


@dataclass(frozen=True)
class _Solution:
    """A model in standardised units."""

    system: StateSpace
    delay: int
    inputs: Array
    outputs: Array
    noise: Array
    structures: Structures
    log_error: float
    """Of its simulation of the record, from rest."""


def fit_sensor_model(
    inputs: ArrayLike, outputs: ArrayLike, *, order: int | None = None, memory_rows: float | None = None
) -> ChannelModel:
    """The TIB model that simulates (rows, outputs) from (rows, inputs), with its delay and operating point.

    The record may have offsets, any scales, NaN for missing values, and a start that is not at rest. `order` is the
    most states; the model has fewer if the record supports no more. With `memory_rows`, older rows count for less.
    Its `error_db` is the error to expect on new rows, or None if the record cannot tell.
    """
    u, y = (np.asarray(x, float) for x in (inputs, outputs))
    if not (1 <= u.ndim <= 2 and 1 <= y.ndim <= 2 and len(u) == len(y) and u.size and y.size):
        raise InputError(f"the inputs {u.shape} and outputs {y.shape} must be (rows, columns), with equal rows")
    if (order is not None and order < 0) or (memory_rows is not None and not memory_rows > 0):
        raise InputError("the order cannot be negative, and the memory must be positive")
    return sensor_fit(u.reshape(len(u), -1), y.reshape(len(y), -1), order, memory_rows).model


def sensor_fit(
    inputs: Array,
    outputs: Array,
    order: int | None,
    memory_rows: float | None,
    earlier: SensorFit | None = None,
    since_change: bool = False,
) -> SensorFit:
    """A fit that refines an `earlier` one, or else searches. With `since_change`, of the rows after the last change."""
    fit, first, change = _fitted(inputs, outputs, order, memory_rows, earlier.structures if earlier else None), 0, None
    for _ in range(_MOST_CHANGES if since_change else 0):
        records = _records(inputs[first:], outputs[first:], None)
        found = [
            find_change(record, own[0], k) for k, (record, own) in enumerate(zip(records, fit.structures, strict=True))
        ]
        latest = max(filter(None, found), key=lambda each: each.row, default=None)
        if latest is None:
            break
        try:
            fit = _fitted(inputs[first + latest.row :], outputs[first + latest.row :], order, memory_rows, None)
        except InputError:  # another output has too few values since
            break
        first += latest.row
        change = replace(latest, row=first)

    inputs, outputs = inputs[first:], outputs[first:]
    factors = earlier.optimism if earlier and not change else None
    if factors is None:
        split, early = int(FITTED_SHARE * len(inputs)), None
        with contextlib.suppress(InputError):
            early = _fitted(inputs[:split], outputs[:split], order, memory_rows, fit.structures).model
        factors = optimism(fit.model, early, inputs, outputs)
    levels = standardised(outputs)[2]
    shares = np.divide(fit.model.noise_level * factors, levels, out=np.zeros(len(levels)), where=levels > 0) ** 2
    error_db = float(10 * np.log10(shares.mean() + EXACT)) if np.isfinite(factors).all() else None
    return SensorFit(replace(fit.model, error_db=error_db), fit.structures, fit.model.error_db, factors, change)


def _records(inputs: Array, outputs: Array, memory_rows: float | None) -> list[Record]:
    (u, _, u_level), y = standardised(inputs), standardised(outputs)[0]
    needed, known = rows_needed(u.shape[1]), (is_known(outputs) & ~_long_gaps(inputs)[:, None]).T
    if known.sum(axis=1).min() < needed:
        raise InputError(f"a model needs {needed} rows with values, and there are {known.sum(axis=1).min()}")
    if not u_level.any():
        raise InputError("the inputs never change, so their effect cannot be learned")
    ages = np.cumsum(known[:, ::-1], axis=1)[:, ::-1]
    weights = known * np.exp(-np.minimum(ages / max(memory_rows or np.inf, needed), 200))
    return [_clear_of(_long_gaps(inputs), Record(u.T, *pair)) for pair in zip(y.T, weights, strict=True)]


def _fitted(
    inputs: Array, outputs: Array, order: int | None, memory_rows: float | None, start: Structures | None
) -> SensorFit:
    """The model, with its error on the record."""
    (u, u_mean, u_level), (_, y_mean, y_level) = standardised(inputs), standardised(outputs)
    records = _records(inputs, outputs, memory_rows)
    most = MAX_SENSOR_ORDER if order is None else min(order, MAX_SENSOR_ORDER)
    if start is None:
        candidates = [search_candidates(record, most) for record in records]
    else:
        candidates = [_refitted(*pair) for pair in zip(records, start, strict=True)]
    found = _solution(records, candidates, most)
    # Each output's candidates chose their own starting point, but one model has one. Those that start at rest agree.
    at_rest = [[candidate for candidate in own if candidate.structure.settled] or own for own in candidates]
    if list(map(len, at_rest)) != list(map(len, candidates)):
        other = _solution(records, at_rest, most)
        found = other if other.log_error < found.log_error - np.log(2) else found

    system, noise = found.system, found.noise
    per_input = np.divide(1, u_level, out=np.zeros(len(u_level)), where=u_level > 0)
    typical = float(np.exp(np.log(u_level[u_level > 0]).mean()))
    c, d = y_level[:, None] * system.c, y_level[:, None] * system.d * per_input
    model = ChannelModel(
        to_tib(StateSpace(system.a, system.b * per_input * typical, c / typical, d))[1],
        found.delay,
        input_offset=u_mean + u_level * found.inputs,
        output_offset=y_mean + y_level * found.outputs,
        input_level=u_level,
        noise_level=y_level * np.sqrt(noise),
        input_spectrum=_spectrum(u) * np.mean(u_level**2),
        error_db=float(10 * np.log10(noise.mean())),
    )
    return SensorFit(model, found.structures)


def _solution(records: Sequence[Record], candidates: Sequence[Sequence[Candidate]], max_order: int) -> _Solution:
    u, y, weights = records[0].inputs, np.array([r.output for r in records]), np.array([r.weights for r in records])
    mixtures = [mixture(own, rows) for own, rows in zip(candidates, weights.sum(axis=1), strict=True)]
    noise = np.array([sum(share * candidate.noise for share, candidate in own) for own in mixtures])
    system, delay, miss = merged(mixtures, u, noise, weights.sum(axis=1), max_order)

    rows, late, weights = u.shape[1], ((0, 0), (delay, 0)), weights / (noise + miss)[:, None] + 1e-300
    error = y - np.pad(simulated(system, u), late)[:, :rows]
    steps = np.pad(np.cumsum(system.impulse_response(rows), axis=0).transpose(2, 1, 0), ((0, 0), *late))[..., :rows]
    level = resting_inputs(u, error, steps, weights)[0]
    error += np.tensordot(level, steps, 1)
    offset = resting_outputs(error, weights)
    weights[:, : rows // 10] *= 0.01
    log_error = np.log(np.average((error - offset[:, None]) ** 2, weights=weights, axis=1) + EXACT).mean()
    structures = [[candidate.structure for _, candidate in own] for own in mixtures]
    return _Solution(system, delay, level, offset, noise + miss, structures, log_error)


def _spectrum(u: Array) -> Array:
    """The mean shape of the inputs' power densities, with mean 1. An inverse expects inputs like these."""
    power = np.sum(np.abs(np.fft.rfft(u * np.hanning(len(u))[:, None], axis=0)) ** 2, axis=1)
    bins = np.array([part.mean() for part in np.array_split(power, min(len(power), _SPECTRUM_BINS))]) + 1e-300
    return bins / bins.mean()


def _long_gaps(inputs: Array) -> Array:
    """The rows on which an input is missing for so long that a straight line is no guess for it."""
    missing = ~is_known(inputs[:, is_known(inputs).any(axis=0)]).all(axis=1)
    stretch = np.cumsum(~missing)
    return missing & (np.bincount(stretch, missing)[stretch] > _BRIDGED_ROWS)


def _clear_of(gaps: Array, record: Record) -> Record:
    """The record without the rows that still feel the unknown inputs of a gap, if it can spare them."""
    if not gaps.any():
        return record
    felt = np.convolve(gaps, np.ones(max(regression_delays(record)) + _SETTLING_ROWS))[: len(gaps)] > 0
    weights = record.weights * ~felt
    return replace(record, weights=weights) if weights.sum() > record.weights.sum() / 2 else record


def _refitted(record: Record, structures: Sequence[Structure]) -> list[Candidate]:
    fits = [refined(record, linear_fit(record, structure), steps=2) for structure in structures[:3]]
    first_row = max(max(structure.delays) for structure in structures)
    return [judged(record, fit, first_row) for fit in fits]

"""A channel model from a record of sensor inputs and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.judging import EXACT, Candidate, judged, mixture
from streamflow.lti.sensors.merging import joined, reduced, simulated, without_dead_time
from streamflow.lti.sensors.output_error import Record, Structure, linear_fit, refined
from streamflow.lti.sensors.records import MAX_SENSOR_ORDER, is_known, rows_needed, standardised
from streamflow.lti.sensors.search import search_candidates
from streamflow.lti.sensors.simulation import resting_inputs, resting_outputs
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib import to_tib
from streamflow.storable import storable

_SPECTRUM_BINS = 513
Structures = list[list[Structure]]


@storable("sensor_fit")
@dataclass(frozen=True)
class SensorFit:
    model: ChannelModel
    structures: Structures
    """What the search found for each output. A later fit can start from it and skip the search."""


def fit_sensor_model(
    inputs: ArrayLike, outputs: ArrayLike, *, order: int | None = None, memory_rows: float | None = None
) -> ChannelModel:
    """The TIB model that simulates (rows, outputs) from (rows, inputs), with its delay and operating point.

    The record may have offsets, any scales, NaN for missing values, and a start that is not at rest. `order` is the
    most states; the model has fewer if the record supports no more. With `memory_rows`, older rows count for less.
    """
    u, y = (np.asarray(x, float) for x in (inputs, outputs))
    if not (1 <= u.ndim <= 2 and 1 <= y.ndim <= 2 and len(u) == len(y) and u.size and y.size):
        raise InputError(f"the inputs {u.shape} and outputs {y.shape} must be (rows, columns), with equal rows")
    if (order is not None and order < 0) or (memory_rows is not None and not memory_rows > 0):
        raise InputError("the order cannot be negative, and the memory must be positive")
    return sensor_fit(u.reshape(len(u), -1), y.reshape(len(y), -1), order, memory_rows).model


def sensor_fit(
    inputs: Array, outputs: Array, order: int | None, memory_rows: float | None, start: Structures | None = None
) -> SensorFit:
    (u, u_mean, u_level), (y, y_mean, y_level) = standardised(inputs), standardised(outputs)
    needed, known = rows_needed(u.shape[1]), is_known(outputs) & _inputs_usable(inputs)[:, None]
    if known.sum(axis=0).min() < needed:
        raise InputError(f"a model needs {needed} rows with values, and there are {known.sum(axis=0).min()}")
    if not u_level.any():
        raise InputError("the inputs never change, so their effect cannot be learned")
    memory = max(memory_rows or np.inf, needed)
    ages = np.cumsum(known[::-1], axis=0)[::-1]
    weights = (known * np.exp(-np.minimum(ages / memory, 200))).T
    records = [Record(u.T, *pair) for pair in zip(y.T, weights, strict=True)]
    most = MAX_SENSOR_ORDER if order is None else min(order, MAX_SENSOR_ORDER)
    if start is None:
        candidates = [search_candidates(record, most) for record in records]
    else:
        candidates = [_refitted(*pair) for pair in zip(records, start, strict=True)]
    mixtures = [mixture(own, rows) for own, rows in zip(candidates, weights.sum(axis=1), strict=True)]
    noise = np.array([sum(share * candidate.noise for share, candidate in own) for own in mixtures])
    system, delay, miss = _merged(mixtures, u.T, noise, weights.sum(axis=1), most)
    noise += miss
    u_rest, y_rest = _operating_point(system, delay, u.T, y.T, weights / noise[:, None] + 1e-300)

    per_input = np.divide(1, u_level, out=np.zeros(len(u_level)), where=u_level > 0)
    typical = float(np.exp(np.log(u_level[u_level > 0]).mean()))
    c, d = y_level[:, None] * system.c, y_level[:, None] * system.d * per_input
    model = ChannelModel(
        to_tib(StateSpace(system.a, system.b * per_input * typical, c / typical, d))[1],
        delay,
        input_offset=u_mean + u_level * u_rest,
        output_offset=y_mean + y_level * y_rest,
        input_level=u_level,
        noise_level=y_level * np.sqrt(noise),
        input_spectrum=_spectrum(u) * np.mean(u_level**2),
        error_db=float(10 * np.log10(noise.mean())),
    )
    return SensorFit(model, [[candidate.structure for _, candidate in own] for own in mixtures])


def _operating_point(system: StateSpace, delay: int, u: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    rows, late = u.shape[1], ((0, 0), (delay, 0))
    error = y - np.pad(simulated(system, u), late)[:, :rows]
    steps = np.pad(np.cumsum(system.impulse_response(rows), axis=0).transpose(2, 1, 0), ((0, 0), *late))[..., :rows]
    level = resting_inputs(u, error, steps, weights)[0]
    return level, resting_outputs(error + np.tensordot(level, steps, 1), weights)


def _spectrum(u: Array) -> Array:
    """The mean shape of the inputs' power densities, with mean 1. An inverse expects inputs like these."""
    power = np.sum(np.abs(np.fft.rfft(u * np.hanning(len(u))[:, None], axis=0)) ** 2, axis=1)
    bins = np.array([part.mean() for part in np.array_split(power, min(len(power), _SPECTRUM_BINS))]) + 1e-300
    return bins / bins.mean()


def _inputs_usable(inputs: Array, longest: int = 3) -> Array:
    """False on the rows of a long stretch with an input missing: a straight line is no guess for those."""
    missing = ~is_known(inputs[:, is_known(inputs).any(axis=0)]).all(axis=1)
    stretch = np.cumsum(~missing)
    return ~missing | (np.bincount(stretch, missing)[stretch] <= longest)


def _refitted(record: Record, structures: Sequence[Structure]) -> list[Candidate]:
    fits = [refined(record, linear_fit(record, structure), steps=2) for structure in structures[:3]]
    first_row = max(max(structure.delays) for structure in structures)
    return [judged(record, fit, first_row) for fit in fits]


def _merged(
    mixtures: list[list[tuple[float, Candidate]]], inputs: Array, noise: Array, rows: Array, max_order: int
) -> tuple[StateSpace, int, Array]:
    """One system, its delay, and its mean square distance from the mixtures: no more than the record leaves in doubt.

    If the order allowed is too low for that, the best candidates alone may come through the reduction better.
    """
    leaders = [own[0][1] for own in mixtures]
    allowed = noise * np.minimum(np.array([2 * len(leader.weights) for leader in leaders]) / rows, 0.04) + EXACT
    latest = max(max(candidate.structure.delays) for own in mixtures for _, candidate in own) + 1
    results = []
    for chosen in (mixtures, [[(1.0, leader)] for leader in leaders]):
        system, bulk = joined(chosen)
        system, dead = without_dead_time(system, allowed, latest - bulk)
        system, miss = reduced(system, inputs, bulk + dead, allowed, max_order)
        results.append((system, bulk + dead, miss))
        if miss <= 1:
            break
    system, delay, miss = min(results, key=lambda result: result[2])
    return system, delay, miss * allowed

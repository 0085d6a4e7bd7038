"""The error to expect of a sensor model on new rows, and when a record cannot tell.

The error on the rows that were fitted is too low wherever a slow pole or an offset has explained a drift. So the model
is fitted again without the last third of the record, and simulates that third.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.records import independent_rows, is_known
from streamflow.lti.sensors.running import RunningModel

FITTED_SHARE = 2 / 3
_LEAST_ERRORS = 16  # independent ones in the record: with fewer, the next stretch can be several times worse
_LEAST_MOVEMENTS = 8  # of the output: with fewer, most of what the inputs can do has not been seen
_MOST_OPTIMISM = 3.0  # a model that is this much worse on rows held out is far from settled
_EXACT = 1e-3  # of the output's level: an error as small is not doubted


def optimism(whole: ChannelModel, early: ChannelModel | None, inputs: Array, outputs: Array) -> Array:
    """For each output, the factor from the `whole` record's model's `noise_level` to its error on new rows, or NaN.

    `early` is the model of the first `FITTED_SHARE` of the rows, if those gave one.
    """
    factors, split = np.full(outputs.shape[1], np.nan), int(FITTED_SHARE * len(outputs))
    if early is None:
        return factors
    held_out = _errors(early, inputs, outputs, split)
    fitted = _errors(whole, inputs, outputs, max(1, len(outputs) // 10))
    for k, noise in enumerate(whole.noise_level):
        values, late, own = (x[is_known(x[:, k]), k] for x in (outputs, held_out, fitted))
        if not noise or not len(late):
            factors[k] = np.nan if noise else 1.0
            continue
        error = max(np.sqrt(np.mean(late**2)), noise)
        is_settled = error < _MOST_OPTIMISM * noise
        is_rich = independent_rows(own) >= _LEAST_ERRORS and independent_rows(values) >= _LEAST_MOVEMENTS
        if (is_settled and is_rich) or error < _EXACT * values.std():
            factors[k] = error / noise
    return factors


def _errors(model: ChannelModel, inputs: Array, outputs: Array, start: int) -> Array:
    """Of the simulation from this row on, with the state that the rows before it give."""
    return outputs[start:] - RunningModel(model, inputs[:start], outputs[:start]).simulate(inputs[start:])

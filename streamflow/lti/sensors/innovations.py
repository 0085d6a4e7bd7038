"""From a predictor's weights to the innovations model in TIB form."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.poles import stabilised
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib

_MAX_RADIUS = 1 - 1e-4  # of a pole: an integrator becomes stable, with a time constant of 10,000 rows


def innovations_model(
    f: Array, weights: Array, origin: Array, middle: Array, reach: Array, noise: Array
) -> ChannelModel:
    """`y = G u + H e`, for the predictor `weights @ [states, 1]` on copies of the pair `(f, e1)`, outputs first.

    The channels were taken relative to `origin`, and lay within `reach` of `origin + middle`. A drifting signal puts
    poles on or just outside the unit circle; they are moved inside.
    """
    outputs, channels, n = len(weights), len(origin), len(f)
    unit = np.where(reach > 0, reach, 1.0)  # the change of coordinates is done with channels of like size
    w = weights[:, :-1] * np.repeat(unit, n) / unit[:outputs, None]
    pair, feed = np.kron(np.eye(channels), f), np.kron(np.eye(channels), np.eye(n, 1))
    is_input = np.arange(channels * n) >= outputs * n
    # A prediction sees the inputs' states after the row's own inputs have entered them.
    c = np.where(is_input, w @ pair, w)
    d = np.hstack([w @ feed[:, outputs:], np.eye(outputs)])
    a = pair + feed[:, :outputs] @ c
    b = np.hstack([feed[:, outputs:], np.zeros((len(a), outputs))]) + feed[:, :outputs] @ d
    from_units = np.roll(unit, -outputs)
    system = to_tib(
        StateSpace(
            stabilised(a, _MAX_RADIUS), b / from_units, unit[:outputs, None] * c, unit[:outputs, None] * d / from_units
        )
    )[1]

    settled = weights[:, :-1] @ np.linalg.solve(np.eye(len(a)) - pair, feed)  # the prediction for constant channels
    excess = settled @ middle + weights[:, -1] - middle[:outputs]
    shift = np.linalg.lstsq(np.eye(outputs) - settled[:, :outputs], excess)[0]
    level = origin[:outputs] + middle[:outputs] + np.clip(shift, -reach[:outputs], reach[:outputs])
    return ChannelModel(
        system,
        input_offset=np.concatenate([(origin + middle)[outputs:], np.zeros(outputs)]),
        output_offset=level,
        input_level=np.concatenate([np.zeros(channels - outputs), noise]),
    )

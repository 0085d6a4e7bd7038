"""A model as single paths, each from one input to one output."""

import numpy as np
from scipy.sparse import csgraph

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.acoustics import shows_room
from streamflow.lti.systems import Fir, StateSpace

MAX_PATHS, MAX_TAPS = 16, 1 << 17
_MAX_SAMPLES = 1 << 22


def is_stable(model: ChannelModel) -> bool:
    return isinstance(model.system, Fir) or bool(np.all(np.abs(model.system.poles()) < 1))


def taps_of(model: ChannelModel) -> Array:
    return model.taps(min(MAX_TAPS, max(64, _MAX_SAMPLES // (model.inputs * model.outputs))))


def path_of(model: ChannelModel, output: int, source: int) -> ChannelModel:
    """From one input to one output, without the states that are not wired to both."""
    system = model.system
    if isinstance(system, Fir):
        return ChannelModel(Fir(system.taps[:, output, source]), model.delay, model.rate)
    b, c, d, n = system.b[:, [source]], system.c[[output]], system.d[[output]][:, [source]], system.order
    wires = np.block([[system.a, b], [c, d]]) != 0
    groups = csgraph.connected_components(wires, connection="strong")[1]
    keep = groups[:n] == groups[n]  # on a loop through the output and the input
    return ChannelModel(StateSpace(system.a[np.ix_(keep, keep)], b[keep], c[:, keep], d), model.delay, model.rate)


def live_pairs(model: ChannelModel) -> list[tuple[int, int]]:
    """Output and input of each path that has a response, each output's own first."""
    system = model.system
    with np.errstate(all="ignore"):
        taps = system.taps if isinstance(system, Fir) else system.impulse_response(min(system.order, 256) + 1)
    pairs = [(output, source) for output, source in np.argwhere(taps.any(axis=0)).tolist()] or [(0, 0)]
    return sorted(pairs, key=lambda pair: pair[0] != pair[1])


def is_room(model: ChannelModel) -> bool:
    return is_stable(model) and shows_room(model)

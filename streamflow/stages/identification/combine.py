"""The models of channels that do not mix, as one model."""

import numpy as np

from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir, StateSpace, System

_LONGEST_SHIFT = 64  # states spent on lining up the delays; beyond this an FIR is the smaller model


def _joined(systems: list[StateSpace], shifts: list[int]) -> StateSpace:
    """One-input, one-output systems along the diagonal, each behind a shift register of that many frames."""
    n = sum(system.order for system in systems) + sum(shifts)
    whole, first = np.zeros((n + len(systems),) * 2), 0  # [[a, b], [c, d]]
    for k, (system, shift) in enumerate(zip(systems, shifts, strict=True)):
        source = n + k
        for state in range(first, first + shift):
            whole[state, source], source = 1, state
        own = slice(first + shift, first + shift + system.order)
        whole[own, own], whole[own, source] = system.a, system.b[:, 0]
        whole[n + k, own], whole[n + k, source] = system.c[0], system.d[0, 0]
        first = own.stop
    return StateSpace(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])


def _no_response(like: ChannelModel) -> ChannelModel:
    return ChannelModel(StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))), like.delay, like.rate)


def side_by_side(parts: list[ChannelModel | None]) -> ChannelModel:
    """Input k feeds output k alone, as model k says. A channel with no model yet has no response."""
    some = next(part for part in parts if part is not None)
    models = [part or _no_response(some) for part in parts]
    delay, count = min(model.delay for model in models), len(models)
    shifts = [model.delay - delay for model in models]
    system: System
    if max(shifts) <= _LONGEST_SHIFT and all(isinstance(model.system, StateSpace) for model in models):
        system = _joined([model.system.to_state_space() for model in models], shifts)
    else:
        responses = [model.taps()[:, 0, 0] for model in models]
        taps = np.zeros((max(np.add(shifts, [len(response) for response in responses])), count, count))
        for k, (shift, response) in enumerate(zip(shifts, responses, strict=True)):
            taps[shift : shift + len(response), k, k] = response
        taps.flags.writeable = False  # which spares a copy
        system = Fir(taps)
    errors = [model.error_db for model in models if model.error_db is not None]
    described = [model for model in models if model.uncertainty.size] or models
    return ChannelModel(
        system,
        delay,
        models[0].rate,
        output_offset=np.concatenate([model.output_offset for model in models]),
        input_level=np.concatenate([model.input_level for model in models]),
        noise_level=np.concatenate([model.noise_level for model in models]),
        error_db=max(errors, default=None),
        drift_ppm=sum(model.drift_ppm for model in described) / len(described),
        input_spectrum=np.mean([model.input_spectrum for model in described], axis=0),
        uncertainty=np.mean([model.uncertainty for model in described], axis=0),
    )

"""The models of channels that do not mix, as one model."""

import numpy as np
from scipy import linalg

from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir, StateSpace, System

_LONGEST_SHIFT = 64  # states spent on lining up the delays


def _later(system: StateSpace, frames: int) -> StateSpace:
    """A one-input system behind a shift register."""
    if not frames:
        return system
    a = linalg.block_diag(np.eye(frames, k=-1), system.a)
    a[frames:, frames - 1] = system.b[:, 0]
    c = np.hstack([np.zeros((system.outputs, frames - 1)), system.d, system.c])
    return StateSpace(a, np.eye(len(a), 1), c)


def side_by_side(parts: list[ChannelModel | None]) -> ChannelModel:
    """Input k feeds output k alone, as model k says. A channel with no model yet has no response."""
    some = next(part for part in parts if part is not None)
    nothing = ChannelModel(StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))), some.delay, some.rate)
    models = [part or nothing for part in parts]
    delay, count = min(model.delay for model in models), len(models)
    shifts = [model.delay - delay for model in models]
    system: System
    if max(shifts) <= _LONGEST_SHIFT and all(isinstance(model.system, StateSpace) for model in models):
        pieces = [_later(model.system.to_state_space(), shift) for model, shift in zip(models, shifts, strict=True)]
        system = StateSpace(*(linalg.block_diag(*(getattr(part, name) for part in pieces)) for name in "abcd"))
    else:
        responses = [np.pad(model.taps()[:, 0, 0], (shift, 0)) for model, shift in zip(models, shifts, strict=True)]
        taps = np.zeros((max(map(len, responses)), count, count))
        for k, response in enumerate(responses):
            taps[: len(response), k, k] = response
        system = Fir(taps)
    errors = [model.error_db for model in models if model.error_db is not None]
    described = [model for model in models if model.uncertainty.size] or models
    return ChannelModel(
        system,
        delay,
        models[0].rate,
        input_level=np.concatenate([model.input_level for model in models]),
        noise_level=np.concatenate([model.noise_level for model in models]),
        error_db=max(errors, default=None),
        drift_ppm=float(np.mean([model.drift_ppm for model in described])),
        input_spectrum=np.mean([model.input_spectrum for model in described], axis=0),
        uncertainty=np.mean([model.uncertainty for model in described], axis=0),
    )

"""The models of channels that do not mix, as one model."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel, replace_unchecked
from streamflow.lti.systems import Fir, StateSpace, System

_LONGEST_SHIFT = 64  # states spent on lining up the delays; beyond this an FIR is the smaller model
_BY_CHANNEL = "input_offset", "output_offset", "input_level", "noise_level"
_NO_RESPONSE = Fir(np.zeros(1))
_NO_STATES = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)))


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


def _shifts(models: list[ChannelModel]) -> list[int]:
    first = min(model.delay for model in models)
    return [model.delay - first for model in models]


def _stays_state_space(models: list[ChannelModel]) -> bool:
    return max(_shifts(models)) <= _LONGEST_SHIFT and all(isinstance(model.system, StateSpace) for model in models)


def is_slow_to_join(parts: list[ChannelModel | None]) -> bool:
    """Whether a state-space model must be turned into taps, which takes milliseconds."""
    models = [part for part in parts if part is not None]
    return any(isinstance(model.system, StateSpace) for model in models) and not _stays_state_space(models)


def _joined_taps(responses: list[Array], shifts: list[int]) -> Fir:
    length = max(shift + len(response) for shift, response in zip(shifts, responses, strict=True))
    taps = np.zeros((length, len(responses), len(responses)))
    for k, (shift, response) in enumerate(zip(shifts, responses, strict=True)):
        taps[shift : shift + len(response), k, k] = response[:, 0, 0]
    return replace_unchecked(_NO_RESPONSE, taps=taps)


def _mean(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def side_by_side(parts: list[ChannelModel | None]) -> ChannelModel:
    """Input k feeds output k alone, as model k says. A channel with no model yet has no response."""
    known = [part for part in parts if part is not None]
    as_states = _stays_state_space(known)
    models = [part or ChannelModel(_NO_STATES if as_states else _NO_RESPONSE, known[0].delay) for part in parts]
    system: System
    if as_states:
        system = _joined([model.system.to_state_space() for model in models], _shifts(models))
    else:
        system = _joined_taps([model.taps() for model in models], _shifts(models))
    described = [model for model in models if model.uncertainty.size] or models
    names = tuple(str(k + 1) for k in range(len(models)))
    return replace_unchecked(
        known[0],
        system=system,
        delay=min(model.delay for model in models),
        **{name: np.concatenate([getattr(model, name) for model in models]) for name in _BY_CHANNEL},
        input_names=names,
        output_names=names,
        error_db=max((model.error_db for model in models if model.error_db is not None), default=None),
        drift_ppm=sum(model.drift_ppm for model in described) / len(described),
        input_spectrum=_mean([model.input_spectrum for model in described]),
        uncertainty=_mean([model.uncertainty for model in described]),
    )

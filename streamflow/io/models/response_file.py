"""Measured impulse responses, read wherever a model file would be."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio.reader import is_audio, read_response
from streamflow.io.models.model_file import load_model
from streamflow.lti.channel import MAX_PLACES, MAX_RESPONSE_TAPS, ChannelModel
from streamflow.lti.systems import Fir

MAX_MATRIX_TAPS = 1 << 27  # 1 GiB of samples
_LONGEST_RISE_S = 0.1
"""Even a subwoofer's response reaches its peak sooner than this after its onset."""
_MOST_EARLY_SHARE = 0.25
"""Of the energy, before that rise. A measurement has only noise and distortion there, which hold far less."""


def load_model_or_response(path: Path, channels_are_places: bool = False) -> ChannelModel:
    """Each channel of an audio file is a loudspeaker of its own, or else the one loudspeaker at another place."""
    if not is_audio(path):
        return load_model(path)
    taps, rate = read_response(path)
    if not taps.any():
        raise InputError(f"{path} is silent, so it is not an impulse response")
    if len(taps) > MAX_RESPONSE_TAPS or taps.size * taps.shape[1] > MAX_MATRIX_TAPS:
        raise InputError(
            f"{path} is too long for an impulse response. `streamflow identify` learns one from a recording"
        )
    if not any(_is_impulse_like(column, rate) for column in taps.T):
        message = (
            f"{path} looks like music or a sweep, and not an impulse response. "
            "`streamflow identify PLAYED RECORDED -o MODEL` learns a model from a recording"
        )
        warnings.warn(message, StreamflowWarning, stacklevel=1)
    if channels_are_places:
        return _with_places([_model(column[:, None], rate) for column in taps.T if column.any()], path)
    return _model(taps, rate)


def load_places(paths: Sequence[Path], channels_are_places: bool = False) -> ChannelModel:
    """The first file's model, with the places of all the files."""
    models = [load_model_or_response(path, channels_are_places) for path in paths]
    for path, model in zip(paths, models, strict=True):
        if model.inputs != models[0].inputs or (len(models) > 1 and not model.rate):
            raise InputError(
                f"{path} has {model.inputs} loudspeaker(s) at {model.rate or 'no rate in'} Hz and {paths[0]} has "
                f"{models[0].inputs}: several files must be the same loudspeakers at several places"
            )
    if len(models) == 1:
        return models[0]
    return _with_places([place for model in models for place in model.places or (model,)], paths[-1])


def _is_impulse_like(taps: Array, rate: int) -> bool:
    energy = np.square(taps / (np.abs(taps).max() or 1))
    onset = max(0, int(energy.argmax()) - round(_LONGEST_RISE_S * rate))
    return bool(energy[:onset].sum() < _MOST_EARLY_SHARE * energy.sum())


def _model(taps: Array, rate: int) -> ChannelModel:
    delay = int(np.argmax(taps.any(axis=1)))
    return ChannelModel(Fir(taps[delay:, :, None] * np.eye(taps.shape[1])), delay, rate)


def _with_places(places: list[ChannelModel], last: Path) -> ChannelModel:
    if len(places) > MAX_PLACES:
        raise InputError(f"with {last} there are {len(places)} places, over the limit of {MAX_PLACES}")
    return replace(places[0], places=tuple(places))

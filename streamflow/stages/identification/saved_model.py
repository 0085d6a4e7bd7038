"""A saved model, made to fit the signals of the identifier that starts from it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from streamflow.errors import InputError
from streamflow.io.models.model_file import load_model
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir
from streamflow.stages.contract import Format, ParamError
from streamflow.stages.filters.fixed_model import for_each_channel, model_at_rate


def starting_model(path: Path, given: Format, heard: Format, separate: bool, max_taps: int) -> ChannelModel:
    """Raises `ParamError` for `start_from` if the model cannot serve."""
    try:
        model = _at_rate(load_model(path), given.rate)
        if len(model.taps(2 * max_taps)) > max_taps:
            raise InputError(f"the model rings for longer than the limit of {max_taps} frames")
    except InputError as error:
        raise ParamError("start_from", error.message if isinstance(error, ParamError) else str(error)) from None
    shape, wanted = (model.inputs, model.outputs), (given.channels, heard.channels)
    if shape not in (wanted, (1, 1)) or not model.system.is_real:
        message = f"a real model with {given.channels} input(s) and {heard.channels} output(s) is needed here"
        raise ParamError("start_from", f"{message}; this one has {model.inputs} and {model.outputs}")
    if shape == wanted:
        return model
    return for_each_channel(model, given.channels) if separate else _shared_out(model, *wanted)


def _at_rate(model: ChannelModel, rate: float) -> ChannelModel:
    if model.rate is None or model.rate == rate:
        return model
    if min(model.rate, rate) < SLOWEST_AUDIO or not model.system.is_real:
        raise InputError(f"the model is for {model.rate:g} Hz but the signals run at {rate:g} Hz")
    return model_at_rate(model, rate)


def _shared_out(model: ChannelModel, inputs: int, outputs: int) -> ChannelModel:
    """A mono model was learned with all inputs driven together, so each has an equal part in it."""
    return replace(
        model,
        system=Fir(model.taps() * np.full((outputs, inputs), 1 / inputs)),
        input_offset=np.repeat(model.input_offset, inputs),
        input_level=np.repeat(model.input_level, inputs),
        output_offset=np.repeat(model.output_offset, outputs),
        noise_level=np.repeat(model.noise_level, outputs),
        input_names=(),
        output_names=(),
        uncertainty=model.uncertainty / inputs**2,
        places=tuple(_shared_out(place, inputs, outputs) for place in model.places),
    )

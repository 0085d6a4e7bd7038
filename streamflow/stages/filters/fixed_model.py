"""A saved model beside a signal at another rate."""

from dataclasses import replace

import numpy as np

from streamflow.errors import InputError
from streamflow.io.audio.reader import check_resampling, resampled_response
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir
from streamflow.stages.contract import Format, ModelFormat, ParamError


def _converts(model: ChannelModel, rate: float) -> bool:
    return model.rate is not None and model.rate != rate and min(model.rate, rate) >= SLOWEST_AUDIO


def check_rate(models: ModelFormat, signal: Format) -> None:
    """Refuse a saved model that is complex or cannot be brought to the signal's rate."""
    model = models.fixed
    if model is not None and not model.system.is_real:
        raise ParamError("model", "the model is complex, but signals are real")
    if (
        model is not None
        and model.rate
        and abs(model.rate / signal.rate - 1) > 0.01
        and not _converts(model, signal.rate)
    ):
        raise ParamError("model", f"the model is for {model.rate:g} Hz but the signal runs at {signal.rate:g} Hz")


def for_each_channel(model: ChannelModel, channels: int) -> ChannelModel:
    """A mono model as this many channels that do not mix."""
    if channels == 1:
        return model
    per_channel = ("input_offset", "output_offset", "input_level", "noise_level")
    return replace(
        model,
        system=Fir(model.taps() * np.eye(channels)),
        input_names=(),
        output_names=(),
        places=tuple(for_each_channel(place, channels) for place in model.places),
        **{name: np.repeat(getattr(model, name), channels) for name in per_channel},  # type: ignore[arg-type]
    )


def model_at_rate(model: ChannelModel, rate: float) -> ChannelModel:
    """An audio model resampled with its gain kept; any other as it is, with this rate."""
    try:
        taps = model.taps()
        if model.rate is None or not _converts(model, rate) or not model.system.is_real:
            return replace(model, rate=rate)
        check_resampling("the model", model.rate, rate)
    except InputError as error:
        raise ParamError("model", str(error)) from None
    taps, added = resampled_response(np.pad(taps, ((model.delay, 0), (0, 0), (0, 0))), model.rate, rate)
    taps = taps[added:]  # what would ring before lag 0 has to go, to keep the timing
    energy = np.cumsum(np.sum(taps**2, axis=(1, 2)))
    delay = int(np.searchsorted(energy, 1e-10 * energy[-1]))
    grid = np.linspace(0, rate / model.rate, 1025)
    spectra = {
        name: np.interp(grid, np.linspace(0, 1, len(values)), values, right=beyond)
        for name, values, beyond in (
            ("input_spectrum", model.input_spectrum, 0),
            ("uncertainty", model.uncertainty, energy[-1]),
        )
        if values.size
    }
    return replace(model, system=Fir(taps[delay:]), delay=delay, rate=rate, **spectra)  # type: ignore[arg-type]

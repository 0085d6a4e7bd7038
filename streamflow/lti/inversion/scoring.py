"""How near a signal is to the one that was wanted."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.bands import default_band, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.record import filtered, section
from streamflow.lti.fitting.spectra import tapered
from streamflow.lti.room.curve import Curve, level_db
from streamflow.lti.spectral_factor import minimum_phase


def uncorrected(model: ChannelModel, programme: Array) -> Array:
    """What the model says would be heard of the programme as it is."""
    taps = model.taps() @ plain_routing(model.inputs, programme.shape[1])
    return filtered(section(programme, 1 - len(taps) - model.delay, len(programme) - model.delay), taps)


def shaped(programme: Array, target: Curve | None, rate: float) -> Array:
    """The programme through the minimum-phase filter of a target curve."""
    if target is None or len(programme) < 2:
        return programme
    size = 1 << (2 * len(programme)).bit_length()
    shape = minimum_phase(10 ** (level_db(target, np.fft.rfftfreq(size, 1 / rate)) / 10))
    return np.fft.irfft(np.fft.rfft(programme, size, axis=0) * shape[:, None], axis=0)[: len(programme)]


def band_error_db(heard: Array, wanted: Array, rate: float, band_hz: tuple[float, float] | None) -> float | None:
    """The error inside the band against the wanted signal, after the best gain and whole delay for each channel.

    Both end on the same frame, and `wanted` begins earlier by the longest delay to try. If they differ in channels,
    each heard one is compared with the sum of the wanted. None if there is nothing to compare.
    """
    if len(heard) < 16:
        return None
    if wanted.shape[1] != heard.shape[1]:
        wanted = np.repeat(wanted.sum(axis=1, keepdims=True), heard.shape[1], axis=1)
    low, high = band_hz or default_band(rate)
    hz = np.fft.rfftfreq(len(heard), 1 / rate)
    inside, error, whole = (hz >= low) & (hz <= high), 0.0, 0.0
    for got, reference in zip(heard.T, wanted.T, strict=True):
        in_band = np.fft.irfft(np.fft.rfft(tapered(got[:, None], 2048)[:, 0]) * inside, len(got))
        start = int(np.argmax(np.abs(filtered(reference[:, None], in_band[::-1, None, None]))))
        a, b = (
            np.fft.rfft(tapered(x[:, None], 2048)[:, 0])[inside] for x in (got, reference[start : start + len(got)])
        )
        b *= np.vdot(b, a).real / (np.vdot(b, b).real + 1e-300)
        error, whole = error + np.vdot(a - b, a - b).real, whole + np.vdot(b, b).real
    return float(10 * np.log10(error / whole + 1e-30)) if whole else None

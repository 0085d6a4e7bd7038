"""What a response shows in time: when the direct sound arrives, and how much comes late."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import SLOWEST_AUDIO, band_weight, on_grid
from streamflow.lti.channel import ChannelModel

LONGEST_S = 4.0  # of a response that is looked at
_MID_BAND_HZ = (500.0, 5000.0)  # above the ringing of cabinets, and within reach of any loudspeaker
_ONSET = 0.4  # of the highest peak: a reflection can be stronger than the direct sound, but seldom by 8 dB
_LEAD_S = 0.001  # by which the envelope of an abrupt start reaches back
_LATE_S = 0.02  # loudspeakers and headphones have rung out by then
_ROOM_DB = -20.0  # late energy: measured rooms have over -13 dB, and loudspeakers alone under -30
_CERTAIN_DB = -30.0  # a model's uncertainty under which a tail of _ROOM_DB cannot have been missed


def mid_band_energy(response: Array, rate: float) -> Array:
    """The squared envelope of a response (time,) between 500 Hz and 5 kHz."""
    size = fft.next_fast_len(len(response) + int(_LATE_S * rate), True)
    spectrum = fft.rfft(response, size) * band_weight(fft.rfftfreq(size, 1 / rate), *_MID_BAND_HZ)
    return np.abs(fft.ifft(spectrum, size)[: len(response)]) ** 2


def _first_peak(energy: Array) -> int:
    onset = int(np.argmax(energy >= _ONSET**2 * energy.max()))
    return onset + int(np.argmax(np.diff(energy[onset:], append=0) <= 0))


def arrival(response: Array, rate: float) -> int:
    """The tap at which the direct sound peaks. For a response that starts abruptly, that can be just before it."""
    lead = round(_LEAD_S * rate)
    return _first_peak(mid_band_energy(np.pad(response, (lead, 0)), rate)) - lead


def late_share_db(model: ChannelModel) -> float:
    """The share of the mid-band energy that comes more than 20 ms after the direct sound, over all paths."""
    rate, late, whole = model.rate or 0.0, 1e-300, 1e-200
    if rate < SLOWEST_AUDIO or not model.system.is_real:
        return -np.inf
    taps = model.taps(int(LONGEST_S * rate))
    for path in taps.reshape(len(taps), -1).T:
        if path.any():
            energy = mid_band_energy(path, rate)
            late += energy[_first_peak(energy) + int(_LATE_S * rate) :].sum()
            whole += energy.sum()
    return float(10 * np.log10(late / whole))


def _uncertainty_db(model: ChannelModel) -> float:
    """The mid-band variance of a learned response, against its power."""
    if not model.uncertainty.size or not model.rate:
        return -np.inf
    taps = model.taps(int(LONGEST_S * model.rate))
    size = 2 * fft.next_fast_len(max(len(taps) // 2 + 1, 512), True)
    weight = band_weight(fft.rfftfreq(size, 1 / model.rate), *_MID_BAND_HZ)
    power = np.sum(np.abs(fft.rfft(taps, size, axis=0)) ** 2, axis=(1, 2)) / model.outputs
    variance = np.minimum(on_grid(model.uncertainty, len(weight)), power)
    return float(10 * np.log10((weight @ variance + 1e-300) / (weight @ power + 1e-200)))


def shows_room(model: ChannelModel) -> bool:
    """Whether the channel is plainly a room: its late sound is strong, and is more than the model's own error."""
    if model.places:
        return True
    late_db = late_share_db(model)
    return late_db > _ROOM_DB and late_db > min(_uncertainty_db(model), model.error_db or -np.inf)


def shows_no_room(model: ChannelModel) -> bool:
    """Whether the channel has little late sound, by a model that is good enough to tell."""
    if model.places or late_share_db(model) > _ROOM_DB:
        return False
    return model.error_db is None or model.error_db < _ROOM_DB or _uncertainty_db(model) < _CERTAIN_DB


def decay_db(response: Array) -> Array:
    """Schroeder's energy decay curve: the energy still to come, against the whole."""
    remaining = np.cumsum(response[::-1] ** 2)[::-1]
    return 10 * np.log10(remaining / (remaining[0] + 1e-300) + 1e-12)

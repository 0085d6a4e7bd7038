"""The filter to put before a channel, so that what comes out is flat inside a band and untouched outside it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.record import convolved
from streamflow.lti.inverse import MAX_LAG, InverseProblem, delay_spectrum, solve_inverse
from streamflow.lti.spectral_factor import adjoint, product
from streamflow.storable import storable

_EDGE_OCTAVES = 1 / 3  # outside each end of the band, over which the correction lets go
_PULL = 1e-3  # the cost of touching the signal outside the band, against that of an error inside it
_STRAY_GAIN = 2.0  # the most that a short look-ahead may push the gain up outside the band
_HEADROOM = 0.96  # of the boost limit, for the ripple of a finite look-ahead
_LEAST_DAMPING = 1e-5
_LEVEL_HOLD_DB = 0.5


@storable("correction_aim")
@dataclass(frozen=True)
class Aim:
    """What one part of a correction aims at. It is kept from one model to the next, so the sound does not wander."""

    level: float
    arrivals: Array  # (outputs,): the tap at which each output's main sound arrives
    response: Array  # that these were found in


@storable("correction")
@dataclass(frozen=True)
class Correction:
    taps: Array
    """(time, the channel's inputs, signals)."""
    aims: tuple[Aim | None, ...]


def default_band(rate: float) -> tuple[float, float]:
    """40 Hz to 16 kHz, or what fits of that."""
    return min(40.0, rate / 200), min(16000.0, 0.4 * rate)


def plain_routing(inputs: int, signals: int) -> Array:
    """(inputs, signals): how the signal reaches the channel when it is left alone."""
    return np.ones((inputs, 1)) if signals == 1 else np.eye(inputs, signals)


def correction_filter(
    model: ChannelModel,
    lookahead: int,
    band_hz: tuple[float, float] | None = None,
    max_boost_db: float = 12.0,
    *,
    signals: int | None = None,
    cancel_crosstalk: bool = True,
    max_taps: int = 1 << 17,
    previous: tuple[Aim | None, ...] = (),
) -> Correction:
    """The fixed-lag inverse of a model, which delays the signal by `lookahead` frames more than the channel does.

    Inside the band, the target is flat at the channel's geometric mean level over log frequency. The gain never
    exceeds `max_boost_db`, and where the model is uncertain the signal is left alone. With as many `signals` as the
    channel has outputs, each goes to its own output alone. Otherwise, or without `cancel_crosstalk`, each of the
    channel's inputs is corrected by itself, for all the outputs in the least-squares sense.
    """
    rate, signals = model.rate or 1.0, signals or model.inputs
    low, high = band_hz or default_band(rate)
    if not 0 <= low < high or low >= rate / 2 or not 0 <= lookahead <= MAX_LAG or not 0 <= max_boost_db <= 60:
        raise InputError(
            f"a correction needs 0 <= low < high with low under {rate / 2:g} Hz, "
            f"0 to {MAX_LAG} frames of look-ahead and 0 to 60 dB of boost; "
            f"got {low:g} to {high:g} Hz, {lookahead} frames and {max_boost_db:g} dB"
        )
    if signals not in (model.inputs, model.outputs) or not model.system.is_real:
        raise InputError(f"a correction needs a real model with {signals} input(s) or output(s)")
    response = model.taps(max_taps)
    ringing = min(max_taps // 4, int(10 * rate / max(low, rate / 2000)))  # of the band's lower edge
    bins = 1 + min(max(max_taps, 2 * lookahead), _power_of_two(2 * (len(response) + lookahead) + ringing))
    weight = band_weight(np.linspace(0, rate / 2, bins), low, high)
    doubt = on_grid(model.uncertainty, bins) if model.uncertainty.size else np.zeros(bins)
    mixes = np.any(np.any(response, axis=0) & ~np.eye(model.outputs, model.inputs, dtype=bool))
    together = signals != model.inputs or (signals == model.outputs and cancel_crosstalk and mixes)
    parts = [response] if together else [_heard_from(response, k) for k in range(signals)]
    aims: list[Aim | None] = []
    filters, limit = [], 10 ** (max_boost_db / 20)
    for k, part in enumerate(parts):
        if not part.any():  # nothing is known of this channel
            aims.append(None)
            filters.append(
                np.eye(lookahead + 1, 1, -lookahead)[:, :, None]
                * plain_routing(part.shape[2], signals if together else 1)
            )
            continue
        spectrum = fft.rfft(part, 2 * (bins - 1), axis=0)
        aims.append(aim := _aim(part, spectrum, weight, doubt, previous[k] if len(previous) == len(parts) else None))
        problem = _problem(spectrum, aim, lookahead, weight, doubt, limit, bool(together))
        filters.append(solve_inverse(problem, np.where(weight > 0, limit, min(limit, _STRAY_GAIN)))[:max_taps])
    if together:
        return Correction(filters[0], tuple(aims))
    taps = np.zeros((max(map(len, filters)), signals, signals))
    for k, one in enumerate(filters):
        taps[: len(one), k, k] = one[:, 0, 0]
    return Correction(taps, tuple(aims))


def _power_of_two(least: int) -> int:
    return 1 << int(least).bit_length()


def on_grid(values: Array, bins: int) -> Array:
    """A spectrum from 0 to half the rate, at another number of bins."""
    return np.interp(np.linspace(0, 1, bins), np.linspace(0, 1, len(values)), values)


def band_weight(hz: Array, low: float, high: float) -> Array:
    """1 inside the band, falling smoothly to 0 just outside it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        outside = np.fmax(np.fmax(np.log2(low / hz), np.log2(hz / high)), 0) / _EDGE_OCTAVES
    return np.where(outside < 1, np.cos(np.pi / 2 * np.minimum(outside, 1)) ** 4, 0)


def _heard_from(response: Array, column: int) -> Array:
    """One input's response at the outputs that hear it."""
    hears = np.any(response[:, :, column], axis=0)
    return response[:, hears if hears.any() else slice(1), column : column + 1]


def _aim(response: Array, spectrum: Array, weight: Array, doubt: Array, previous: Aim | None) -> Aim:
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=(1, 2)) / spectrum.shape[1]
    counts = (weight == weight.max()) * power / (power + doubt + 1e-300) / np.maximum(np.arange(len(power)), 1)
    counts[0] = 0
    if not counts.any():
        raise InputError("the model has no response inside the band, so there is nothing to correct")
    level = float(np.exp(np.average(np.log(power + 1e-300), weights=counts) / 2))
    strength = np.abs(response).max(axis=2)
    arrivals = np.argmax(strength, axis=0)
    if previous is not None and previous.response.shape[1:] == response.shape[1:]:
        if abs(20 * np.log10(level / previous.level)) < _LEVEL_HOLD_DB:
            level = previous.level
        for k, before in enumerate(previous.arrivals):
            kept = before + _shift(previous.response[:, k], response[:, k])
            if 0 <= kept < len(strength) and strength[max(0, kept - 2) : kept + 3, k].max() > strength[:, k].max() / 3:
                arrivals[k] = kept
    return Aim(level, arrivals, response[: int(arrivals.max()) + 512].copy())


def _shift(before: Array, after: Array) -> int:
    """How many taps later `after` has what `before` has."""
    match = convolved(after, before[::-1]).sum(axis=1)
    return int(np.argmax(match)) - (len(before) - 1)


def _problem(
    spectrum: Array, aim: Aim, lookahead: int, weight: Array, doubt: Array, limit: float, together: bool
) -> InverseProblem:
    bins, outputs, inputs = spectrum.shape
    scale = aim.level * (1 if together else np.sqrt(outputs))  # so that the channel's mean gain is one
    channel, arrival = spectrum / scale, delay_spectrum(lookahead + aim.arrivals, bins)[:, :, None] * aim.level / scale
    target = arrival * np.eye(outputs) if together else arrival
    plain = delay_spectrum(lookahead, bins)[:, None, None] * plain_routing(inputs, target.shape[2])
    gram = product(adjoint(channel), channel)
    weakest = gram[:, 0, 0].real if inputs == 1 else np.linalg.eigvalsh(gram)[:, -min(inputs, outputs)]
    # With this damping the gain is min(1 / |h|, limit), until it falls off in the very deepest notches.
    reach = np.maximum(np.sqrt(np.abs(weakest)) * _HEADROOM * limit, 0.5)
    damping = np.maximum(reach * (1 - reach) / (_HEADROOM * limit) ** 2, _LEAST_DAMPING)
    pull = _PULL * (1 - weight) ** 2 + weight * doubt / aim.level**2
    return InverseProblem(channel, target, plain, weight, pull, weight * damping)

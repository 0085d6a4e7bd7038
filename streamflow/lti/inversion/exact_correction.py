"""The exact correction: the fixed-lag inverse at the microphones, in level and in phase."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.bands import SLOWEST_AUDIO, band_weight, on_grid, pink_power, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.record import convolved
from streamflow.lti.inversion.fixed_lag import InverseProblem, delay_spectrum, solve_inverse
from streamflow.lti.room.curve import Curve, level_db
from streamflow.lti.room.spectra import cell_means, judged_band, log_grid, unevenness_db
from streamflow.lti.spectral_factor import adjoint, minimum_phase, power_of, product
from streamflow.storable import storable

_PLAIN_WEIGHT = 1e-3  # the cost of touching the signal outside the band, against that of an error inside it
_STRAY_GAIN = 2.0  # the most that a short look-ahead may push the gain up outside the band
_HEADROOM = 0.96  # of the boost limit, for the ripple of a finite look-ahead
_LEAST_DAMPING = 1e-5  # against the mean power gain; it bounds how long the filter rings in an exact null
_LEVEL_HOLD_DB = 0.5  # a smaller change of the mean level is an error of the model, and is not followed
_FAINTEST_TAIL = 3e-6  # of what is heard; no look-ahead of practical length gets a loudspeaker that far
_TAIL_SHARE = 0.03  # of the model's own error, so that cutting the tail adds about 0.1 dB to that
_PLAINLY_GOOD = 0.03  # an error this small (-15 dB) needs no comparison with the plain channel


@storable("correction_aim")
@dataclass(frozen=True)
class Reference:
    """The level and arrival times that a correction aims at. They are kept from model to model, for a steady sound."""

    level: float
    arrivals: Array  # (outputs,): the tap at which each output's main sound arrives
    response: Array  # that these were found in
    missed: float = 0.0
    """The share of the aim's power that the filter misses by its own model, for the programme that suits it best."""


@dataclass(frozen=True)
class _Grid:
    """What holds for all parts of a correction, on `rfft` bins."""

    rate: float
    band_hz: tuple[float, float]
    weight: Array
    variance: Array
    """Of the model's response."""
    programmes: Array
    """(kinds, bins): power densities inside the band, of pink noise and of what was learned from, or else of bass."""

    @property
    def programme(self) -> Array:
        return self.programmes.sum(axis=0)


def exact_correction(
    model: ChannelModel,
    lookahead: int,
    band_hz: tuple[float, float],
    max_boost_db: float,
    target: Curve | None,
    signals: int,
    cancel_crosstalk: bool,
    max_taps: int,
    previous: tuple[Reference | None, ...],
) -> tuple[Array, tuple[Reference | None, ...]]:
    """The taps (time, the channel's inputs, signals), and what each part of them aims at."""
    rate, response = model.rate or 1.0, model.taps(max_taps)
    ringing = min(max_taps // 4, int(10 * rate / max(band_hz[0], rate / 2000)))  # of the band's lower edge
    bins = 1 + min(max(max_taps, 2 * lookahead), _power_of_two(2 * (len(response) + lookahead) + ringing))
    hz = np.linspace(0, rate / 2, bins)
    shape = np.ones(bins) if target is None else minimum_phase(10 ** (level_db(target, hz) / 10))
    grid = _grid(model, hz, band_hz, shape)
    tail = max(_FAINTEST_TAIL, 0.0 if model.error_db is None else _TAIL_SHARE * 10 ** (min(model.error_db, -20) / 10))
    mixes = np.any(np.any(response, axis=0) & ~np.eye(model.outputs, model.inputs, dtype=bool))
    together = bool(signals != model.inputs or (signals == model.outputs and cancel_crosstalk and mixes))
    parts = [response] if together else [_heard_from(response, k) for k in range(signals)]
    references: list[Reference | None] = []
    filters, limit = [], 10 ** (max_boost_db / 20)
    for k, part in enumerate(parts):
        delay_only = np.eye(lookahead + 1, 1, -lookahead)[:, :, None]
        if not part.any():  # nothing is known of this channel
            references.append(None)
            filters.append(delay_only * plain_routing(part.shape[2], signals if together else 1))
            continue
        spectrum = fft.rfft(part, 2 * (bins - 1), axis=0)
        if target is not None:
            spectrum /= shape[:, None, None]
        reference = _reference(
            part, spectrum, grid.weight, grid.variance, previous[k] if len(previous) == len(parts) else None
        )
        problem = _problem(spectrum, reference, lookahead, grid.weight, grid.variance, limit, together)
        gain_limit = np.where(grid.weight > 0, limit, min(limit, _STRAY_GAIN))
        taps = solve_inverse(problem, gain_limit, tail, grid.programme)[:max_taps]
        corrected = product(problem.channel, fft.rfft(taps, 2 * (bins - 1), axis=0))
        missed, wanted = (grid.programmes @ power_of(x) for x in (corrected - problem.target, problem.target))
        is_doubtful = not together and rate >= SLOWEST_AUDIO and missed.sum() >= _PLAINLY_GOOD * wanted.sum()
        if is_doubtful and _does_harm(problem.channel[:, :, 0], corrected[:, :, 0], grid):
            taps = np.pad(_level_only(problem, limit, tail, grid), ((lookahead, 0), (0, 0), (0, 0)))[:max_taps]
        references.append(replace(reference, missed=float(np.min(missed / (wanted + 1e-300)))))
        filters.append(taps)
    if together:
        return filters[0], tuple(references)
    taps = np.zeros((max(map(len, filters)), signals, signals))
    for k, one in enumerate(filters):
        taps[: len(one), k, k] = one[:, 0, 0]
    return taps, tuple(references)


def _power_of_two(least: int) -> int:
    return 1 << int(least).bit_length()


def _grid(model: ChannelModel, hz: Array, band_hz: tuple[float, float], shape: Array) -> _Grid:
    weight = band_weight(hz, *band_hz)
    variance = on_grid(model.uncertainty, len(hz)) / np.abs(shape) ** 2 if model.uncertainty.size else np.zeros(len(hz))
    pink = pink_power(hz, band_hz[0])
    usual = on_grid(model.input_spectrum, len(hz)) if model.input_spectrum.any() else pink**2
    programmes = np.array([weight * power / (weight @ power + 1e-300) for power in (pink, usual)])
    return _Grid(model.rate or 1.0, band_hz, weight, variance, programmes)


def _does_harm(plain: Array, corrected: Array, grid: _Grid) -> bool:
    """Whether the channel is less even with the filter than without, or further from a plain delay.

    With too little look-ahead, least squares gives up on the frequencies that come late, and leaves holes there.
    """
    hz = log_grid(grid.rate)
    judged = judged_band(hz, grid.band_hz)
    if not judged.any():
        return False
    before, after = (
        unevenness_db(cell_means(power_of(x), grid.rate, hz), np.zeros(len(hz)), judged) for x in (plain, corrected)
    )
    return after > before or any(_likeness(corrected, each) < _likeness(plain, each) for each in grid.programmes)


def _likeness(spectrum: Array, programme: Array) -> float:
    """The share of what is heard that is the programme itself, at the best delay for each output."""
    peaks = np.abs(fft.irfft(spectrum * programme[:, None], axis=0)).max(axis=0) * (len(spectrum) - 1)
    return float(peaks @ peaks / (programme.sum() * (programme @ power_of(spectrum)) + 1e-300))


def _level_only(problem: InverseProblem, limit: float, tail: float, grid: _Grid) -> Array:
    """The inverse of the channel's outer factor, which needs no look-ahead and leaves the excess phase as it is."""
    power = power_of(problem.channel)
    known = grid.weight * power / (power + problem.plain_weight * grid.weight + 1e-300)
    gain = (np.sqrt(power) / (power + problem.damping + 1e-12)).clip(1e-3, _HEADROOM * limit) ** known
    outer = minimum_phase(gain**-2.0)[:, None, None]
    ones, nothing = np.ones(len(power)), np.zeros(len(power))
    flat = InverseProblem(outer, ones[:, None, None], nothing[:, None, None], ones, nothing, nothing)
    return solve_inverse(flat, np.full(len(power), limit), tail, grid.programme)


def _heard_from(response: Array, column: int) -> Array:
    """One input's response at the outputs that hear it."""
    hears = np.any(response[:, :, column], axis=0)
    return response[:, hears if hears.any() else slice(1), column : column + 1]


def _reference(
    response: Array, spectrum: Array, weight: Array, variance: Array, previous: Reference | None
) -> Reference:
    power = power_of(spectrum) / spectrum.shape[1]
    counts = (weight == weight.max()) * power / (power + variance + 1e-300) / np.maximum(np.arange(len(power)), 1)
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
    return Reference(level, arrivals, response[: int(arrivals.max()) + 512].copy())


def _shift(before: Array, after: Array) -> int:
    """How many taps later `after` has what `before` has."""
    match = convolved(after, before[::-1]).sum(axis=1)
    return int(np.argmax(match)) - (len(before) - 1)


def _problem(
    spectrum: Array, reference: Reference, lookahead: int, weight: Array, variance: Array, limit: float, together: bool
) -> InverseProblem:
    bins, outputs, inputs = spectrum.shape
    scale = reference.level * (1 if together else np.sqrt(outputs))  # so that the channel's mean gain is one
    channel, arrival = (
        spectrum / scale,
        delay_spectrum(lookahead + reference.arrivals, bins)[:, :, None] * reference.level / scale,
    )
    target = arrival * np.eye(outputs) if together else arrival
    plain = delay_spectrum(lookahead, bins)[:, None, None] * plain_routing(inputs, target.shape[2])
    gram = product(adjoint(channel), channel)
    weakest = gram[:, 0, 0].real if inputs == 1 else np.linalg.eigvalsh(gram)[:, -min(inputs, outputs)]
    # With this damping the gain is min(1 / |h|, limit), until it falls off in the very deepest notches.
    loop_gain = np.maximum(np.sqrt(np.abs(weakest)) * _HEADROOM * limit, 0.5)
    damping = np.maximum(loop_gain * (1 - loop_gain) / (_HEADROOM * limit) ** 2, _LEAST_DAMPING)
    plain_weight = _PLAIN_WEIGHT * (1 - weight) ** 2 + weight * variance / reference.level**2
    return InverseProblem(channel, target, plain, weight, plain_weight, weight * damping)

"""How uneven the sound at the microphones is with a correction, and would be without it, measured from signals."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import default_band, plain_routing
from streamflow.lti.room.curve import Curve, level_db
from streamflow.lti.room.spectra import cell_means, decibels, judged_band, log_grid, sixth_octave

_SEGMENTS = 8  # side by side in a window; twice as many overlap
_COHERENT = 0.6  # the share of a bin's heard power that the drive must explain, beyond what chance would
_COHERENT_IN_A_ROOM = 0.3  # where reverberation that outlasts a segment counts as noise
_ENOUGH = 0.3  # of the band that the programme fills
_FILLED = 1e-5  # of the programme's strongest bin
_ROOM_SEGMENT_S = 0.3


def colouration_db(
    programme: Array,
    drive: Array,
    heard: Array,
    rate: float,
    band_hz: tuple[float, float] | None,
    target: Curve | None = None,
    smooth: bool = False,
) -> tuple[float, float] | None:
    """The spread in dB of the response about the target, corrected and plain. None if too little was heard.

    The channel is measured as the part of `heard` that is coherent with `drive`, which a voice in the room is not. What
    error it has is the same in both figures. `smooth` judges sixth-octave levels, which is all that an area aims at.
    """
    programme, drive, heard = (np.nan_to_num(signal, posinf=0, neginf=0) for signal in (programme, drive, heard))
    size, lag = len(drive) // _SEGMENTS, _lag(drive, heard)
    routed = programme @ plain_routing(drive.shape[1], programme.shape[1]).T
    plain, driven, got = (
        _spectra(signal, size) for signal in (routed[: len(drive) - lag], drive[: len(drive) - lag], heard[lag:])
    )
    channel = _fitted(driven, got)
    coherent = _is_coherent(driven, _power(driven @ channel), got, _COHERENT_IN_A_ROOM if smooth else _COHERENT)
    powers = _power(driven @ channel), _power(plain @ channel)
    return _spreads(powers, _power(plain), coherent, rate, band_hz or default_band(rate), target, smooth)


def room_unevenness_db(
    programme: Array, heard: Array, plain: Array, rate: float, band_hz: tuple[float, float] | None, target: Curve | None
) -> tuple[float, float] | None:
    """The spread of the sixth-octave levels of two renderings of a programme. All three signals end together."""
    size = 1 << round(np.log2(_ROOM_SEGMENT_S * rate))
    size = min(size, 2 * (len(heard) // (2 * _SEGMENTS)))
    if size < 256:
        return None
    lead = len(programme) - len(heard)
    given, powers, coherent = [], [], []
    for signal in (heard, plain):
        lag = _lag(programme, np.pad(signal, ((lead, 0), (0, 0))), lead)
        wanted, got = _spectra(programme[lead - lag : len(programme) - lag], size), _spectra(signal, size)
        given.append(_power(wanted) + 1e-300)
        powers.append(_power(wanted @ _fitted(wanted, got)))
        coherent.append(_is_coherent(wanted, powers[-1], got, _COHERENT_IN_A_ROOM))
    pair = powers[0], powers[1] / given[1] * given[0]
    return _spreads(pair, given[0], coherent[0], rate, band_hz or default_band(rate), target, True)


def _lag(drive: Array, heard: Array, longest: int | None = None) -> int:
    """Of the strongest arrival, by default up to half the window."""
    size = fft.next_fast_len(2 * len(drive), True)
    cross = fft.rfft(heard.sum(axis=1), size) * fft.rfft(drive.sum(axis=1), size).conj()
    lags = fft.irfft(cross / (np.abs(cross) ** 0.8 + 1e-300), size)
    return int(np.argmax(np.abs(lags[: len(drive) // 2 if longest is None else longest + 1])))


def _spectra(signal: Array, size: int) -> Array:
    """(bins, segments, channels)."""
    segments = np.lib.stride_tricks.sliding_window_view(signal, size, axis=0)[:: size // 2]
    return np.moveaxis(fft.rfft(segments * np.hanning(size)), -1, 0)


def _power(spectra: Array) -> Array:
    return np.sum(spectra.real**2 + spectra.imag**2, axis=(1, 2))


def _fitted(given: Array, got: Array) -> Array:
    """The least-squares response (bins, inputs, outputs), leaving out what the inputs hardly differ in."""
    adjoint = given.conj().swapaxes(1, 2)
    ridge = (1e-6 * _power(given) + 1e-200)[:, None, None] * np.eye(given.shape[2])
    return np.linalg.solve(adjoint @ given + ridge, adjoint @ got)


def _is_coherent(given: Array, explained: Array, got: Array, share: float) -> Array:
    chance = min(0.5, 2 * given.shape[2] / given.shape[1])
    return explained > (chance + (1 - chance) * share) * _power(got)


def _spreads(
    powers: tuple[Array, Array],
    wanted: Array,
    coherent: Array,
    rate: float,
    band_hz: tuple[float, float],
    target: Curve | None,
    smooth: bool,
) -> tuple[float, float] | None:
    hz = np.linspace(0, rate / 2, len(wanted))
    band = (hz >= max(band_hz[0], 2 * hz[1])) & (hz <= band_hz[1])
    if not wanted[band].any():
        return None
    weights = band * (wanted > _FILLED * wanted[band].max()) / np.maximum(hz, hz[1])
    usable = (weights > 0) & coherent & (powers[1] > 0)
    if weights[usable].sum() < _ENOUGH * weights.sum():
        return None
    gains = [np.where(usable, power / (wanted + 1e-300), 0) / 10 ** (level_db(target, hz) / 10) for power in powers]
    if smooth:
        grid = log_grid(rate)
        covered, *totals = (sixth_octave(cell_means(values, rate, grid)) for values in (1.0 * usable, *gains))
        judged = judged_band(grid, band_hz) & (covered > _ENOUGH)
        levels, counts = [decibels(total[judged] / covered[judged]) for total in totals], np.ones(judged.sum())
    else:
        levels, counts = [decibels(gain[usable]) for gain in gains], weights[usable]
    return (_spread(levels[0], counts), _spread(levels[1], counts)) if len(counts) else None


def _spread(levels: Array, weights: Array) -> float:
    return float(np.sqrt(np.average((levels - np.average(levels, weights=weights)) ** 2, weights=weights)))

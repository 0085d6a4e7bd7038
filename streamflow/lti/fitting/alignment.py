"""Finding the bulk delay between two signals, and the drift between their clocks, before there is a model."""

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record, Timing, frame_products, section
from streamflow.lti.fitting.spectra import tapered

MAX_DRIFT = 400e-6
"""Frames a frame: twice what two clocks that are each within 100 ppm can differ by."""

_STANDS_OUT = 6.0  # times the RMS of the other lags: beyond chance even among a million of them
_AS_STRONG = 0.8  # of the highest power: a signal that repeats exactly matches at several lags, and the first is taken
_ENVELOPE = 32  # frames over which a level is taken
_ONE_ARRIVAL = 2048  # frames within which peaks belong to the same response
_TRIMMED_TO_VARIANCE = 2.3  # the variance of a Gaussian over the mean of the lowest nine tenths of its squares
_STRONG_ARRIVAL = 10  # times weaker than the peak (10 dB): a direct sound may be, beside a reflection
_CLEAR_ARRIVAL = 100  # times the variance (20 dB): such an arrival must not be a side lobe of noise
_WHITENING_RANGE = 1e-7  # of the mean power (-70 dB): below it a spectrum holds rounding or leakage
_LEAST_CHANCE = 0.01  # of its mean: at lags where the envelopes never meet, rounding must not be magnified
_FEWEST_SEGMENTS = 8  # fewer show no steady turn of the phase
_PEAK_WIDTH = 8  # steps of drift: four frames over the record, by which a true peak has fallen off
_CLEAR_PEAK = 1.05  # times the score beside it and at no drift: more than noise gives
_SLOPE_LAGS = 8  # frames on either side, in the windowed differentiator


def _smooth_magnitude(spectrum: Array) -> Array:
    """The magnitude, smoothed over a few hundred bins."""
    width = max(32, len(spectrum) // 2048)
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    coarse = np.add.reduceat(power, np.arange(0, len(power), width)) / width
    coarse = ndimage.convolve1d(coarse, [0.25, 0.5, 0.25], mode="nearest")
    return np.repeat(np.sqrt(coarse + _WHITENING_RANGE * coarse.mean() + 1e-300), width)[: len(power), None]


def _chance_power(early: Array, late: Array, size: int, lags: int) -> Array:
    """Up to a factor, the power at each lag if two signals with these spectra were unrelated but for their envelopes.

    Against that, one click that meets another counts for little, however loud they are. `early` is conjugated.
    """
    envelopes = [
        np.sum(fft.irfft(x, size, axis=0).reshape(size // _ENVELOPE, -1) ** 2, axis=1) for x in (early.conj(), late)
    ]
    first, second = fft.rfft(envelopes)
    coarse = fft.irfft(second * first.conj(), size // _ENVELOPE)[: lags // _ENVELOPE + 2]
    coarse = ndimage.maximum_filter1d(coarse, 3) + _LEAST_CHANCE * coarse.mean() + 1e-300
    return np.repeat(coarse, _ENVELOPE)[: lags + 1]


def strongest_lag(early: Array, late: Array, lags: int) -> tuple[int, int] | None:
    """The first and the strongest lag at which `late` repeats `early`, which begins `lags` frames before it.

    Both are whitened, so that the peak is sharp for music too. None if no lag stands out.
    """
    size = _ENVELOPE * fft.next_fast_len((len(early) + 1024) // _ENVELOPE + 1, True)
    u = fft.rfft(tapered(early), size, axis=0)
    y = fft.rfft(np.pad(tapered(late), ((lags, 0), (0, 0))), size, axis=0)
    u, y = u.conj() / _smooth_magnitude(u), y / _smooth_magnitude(y)
    power = np.zeros(lags + 1)
    for o, i in np.ndindex(y.shape[1], u.shape[1]):
        power += fft.irfft(y[:, o] * u[:, i], size)[: lags + 1] ** 2
    # Dividing by it in full would never take one click for another, but would miss rooms that only an attack shows.
    paths = y.shape[1] * u.shape[1]
    return _arrivals(power / np.sqrt(_chance_power(u, y, size, lags)), paths) or _arrivals(power, paths)


def _arrivals(power: Array, paths: int) -> tuple[int, int] | None:
    """The first strong lag and the strongest, from the power of a correlation that is summed over this many paths."""
    peak = int(np.argmax(power >= _AS_STRONG * power.max()))
    peak += int(np.argmax(power[peak : peak + _ONE_ARRIVAL]))
    variance = np.mean(np.sort(power)[: max(1, len(power) * 9 // 10)]) * _TRIMMED_TO_VARIANCE
    if not power[peak] > _STANDS_OUT**2 * variance / np.sqrt(paths):
        return None
    near = max(0, peak - _ONE_ARRIVAL)
    strong = min(power[peak], max(power[peak] / _STRONG_ARRIVAL, _CLEAR_ARRIVAL * variance))
    return near + int(np.argmax(power[near:] >= strong)), peak


def find_delay(record: Record, longest: int) -> tuple[int, int] | None:
    """The delays of the first strong arrival and of the strongest, up to `longest`."""
    lags = max(64, min(longest, record.stop - record.origin - 1))
    early = section(record.inputs, record.start - record.origin - lags, record.stop - record.origin)
    found = strongest_lag(early, record.faded_outputs(), lags)
    return found and (min(found[0], longest), min(found[1], longest))


def find_drift(record: Record, timing: Timing, segment: int) -> float:
    """The drift at which the cross-spectra of successive segments add up best; 0 if none does clearly better."""
    count = len(record.outputs) // segment
    window = np.hanning(segment)[:, None]
    if count < _FEWEST_SEGMENTS:
        return 0.0
    u, y = (
        fft.rfft(x[: count * segment].reshape(count, segment, -1) * window, axis=1)[:, 1 : segment // 4]
        for x in (record.aligned(timing), record.faded_outputs())
    )
    scale = np.sum(np.abs(u) ** 2, axis=(0, 2)) * np.sum(np.abs(y) ** 2, axis=(0, 2)) + 1e-300
    turns = fft.next_fast_len(16 * count)
    coherence = sum(
        np.abs(fft.fft(y[:, :, o] * u[:, :, i].conj(), turns, axis=0)) ** 2 / scale
        for o, i in np.ndindex(y.shape[2], u.shape[2])
    )
    bins = np.arange(1, segment // 4)
    step = 0.5 / (count * segment)  # half a sample over the whole record
    drifts = np.arange(-int(MAX_DRIFT / step), int(MAX_DRIFT / step) + 1) * step
    # A drift d turns bin k by -k d cycles from one segment to the next.
    picks = np.rint(-np.outer(drifts, bins) * turns).astype(int) % turns
    scores = np.asarray(coherence)[picks, bins - 1].sum(axis=1)
    best = int(np.argmax(scores))
    # A sweep plays no frequency twice, so it cannot tell drift from phase: its scores have no sharp peak.
    beside = scores[np.clip([best - _PEAK_WIDTH, best + _PEAK_WIDTH], 0, len(scores) - 1)]
    return float(drifts[best]) if scores[best] > _CLEAR_PEAK * max(scores[len(drifts) // 2], *beside) else 0.0


def drift_left(predicted: Array, residual: Array, weights: Array) -> tuple[float, float]:
    """One Gauss-Newton step: the drift that a fit has missed, and the share of the residual that it accounts for."""
    lags = np.arange(-_SLOPE_LAGS, _SLOPE_LAGS + 1)
    derivative = np.where(lags, np.cos(np.pi * lags) / np.where(lags, lags, 1), 0) * np.hanning(len(lags) + 2)[1:-1]
    slope = ndimage.convolve1d(predicted, derivative, axis=0)
    weights = weights.copy()
    weights[:_SLOPE_LAGS] = weights[-_SLOPE_LAGS:] = 0
    power = weights * frame_products(slope, slope)
    time = np.arange(len(slope), dtype=float)
    time -= power @ time / (power.sum() + 1e-300)
    along = np.einsum("t,t,t->", weights, time, frame_products(slope, residual))
    norm = np.einsum("t,t,t->", power, time, time) + 1e-300
    return float(-along / norm), float(along**2 / norm / (weights @ frame_products(residual, residual) + 1e-300))

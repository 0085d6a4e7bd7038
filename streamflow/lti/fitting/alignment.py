"""Finding the bulk delay between two signals, and the drift between their clocks, before there is a model."""

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array
from streamflow.lti.fitting.record import Record, Timing, section
from streamflow.lti.fitting.spectra import tapered

MAX_DRIFT = 400e-6
_STANDS_OUT = 6.0  # times the RMS of the other lags
_AS_STRONG = 0.8  # of the highest power: a signal that repeats exactly matches at several lags, and the first is taken
_ENVELOPE = 32  # frames over which a level is taken
_ONE_ARRIVAL = 2048  # frames within which peaks belong to the same response


def _level(spectrum: Array) -> Array:
    """The magnitude, smoothed over a few hundred bins. Far below its mean it is taken to be rounding or leakage."""
    width = max(32, len(spectrum) // 2048)
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    coarse = np.add.reduceat(power, np.arange(0, len(power), width)) / width
    coarse = ndimage.convolve1d(coarse, [0.25, 0.5, 0.25], mode="nearest")
    return np.repeat(np.sqrt(coarse + 1e-7 * coarse.mean() + 1e-300), width)[: len(power), None]


def _chance_power(early: Array, late: Array, size: int, lags: int) -> Array:
    """Up to a factor, the power at each lag if two signals with these spectra were unrelated but for their envelopes.

    Against that, one click that meets another counts for little, however loud they are. `early` is conjugated.
    """
    envelopes = [
        np.sum(fft.irfft(x, size, axis=0).reshape(size // _ENVELOPE, -1) ** 2, axis=1) for x in (early.conj(), late)
    ]
    first, second = fft.rfft(envelopes)
    coarse = fft.irfft(second * first.conj(), size // _ENVELOPE)[: lags // _ENVELOPE + 2]
    coarse = ndimage.maximum_filter1d(coarse, 3) + 0.01 * coarse.mean() + 1e-300
    return np.repeat(coarse, _ENVELOPE)[: lags + 1]


def strongest_lag(early: Array, late: Array, lags: int) -> tuple[int, int] | None:
    """The first and the strongest lag at which `late` repeats `early`, which begins `lags` frames before it.

    Both are whitened, so that the peak is sharp for music too. None if no lag stands out.
    """
    size = _ENVELOPE * fft.next_fast_len((len(early) + 1024) // _ENVELOPE + 1, True)
    u = fft.rfft(tapered(early), size, axis=0)
    y = fft.rfft(np.pad(tapered(late), ((lags, 0), (0, 0))), size, axis=0)
    u, y = u.conj() / _level(u), y / _level(y)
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
    floor = np.mean(np.sort(power)[: max(1, len(power) * 9 // 10)]) * 2.3  # the variance, were they Gaussian
    if not power[peak] > _STANDS_OUT**2 * floor / np.sqrt(paths):
        return None
    near = max(0, peak - _ONE_ARRIVAL)
    return near + int(np.argmax(power[near:] >= min(power[peak], max(power[peak] / 10, 100 * floor)))), peak


def find_delay(record: Record, longest: int) -> tuple[int, int] | None:
    """The delays of the first strong arrival and of the strongest, up to `longest`."""
    lags = max(64, min(longest, record.stop - record.origin - 1))
    early = section(record.inputs, record.start - record.origin - lags, record.stop - record.origin)
    found = strongest_lag(early, record.faded_outputs(), lags)
    return found and (min(found[0], longest), min(found[1], longest))


def find_drift(record: Record, timing: Timing, piece: int) -> float:
    """The drift at which the cross-spectra of successive pieces add up best; 0 if none does clearly better."""
    count, window = len(record.outputs) // piece, np.hanning(piece)[:, None]
    if count < 8:
        return 0.0
    u, y = (
        fft.rfft(x[: count * piece].reshape(count, piece, -1) * window, axis=1)[:, 1 : piece // 4]
        for x in (record.aligned(timing), record.faded_outputs())
    )
    scale = np.sum(np.abs(u) ** 2, axis=(0, 2)) * np.sum(np.abs(y) ** 2, axis=(0, 2)) + 1e-300
    turns = fft.next_fast_len(16 * count)
    coherence = sum(
        np.abs(fft.fft(y[:, :, o] * u[:, :, i].conj(), turns, axis=0)) ** 2 / scale
        for o, i in np.ndindex(y.shape[2], u.shape[2])
    )
    bins, step = np.arange(1, piece // 4), 0.5 / (count * piece)  # half a sample over the whole record
    drifts = np.arange(-int(MAX_DRIFT / step), int(MAX_DRIFT / step) + 1) * step
    # A drift d turns bin k by -k d cycles from one piece to the next.
    picks = np.rint(-np.outer(drifts, bins) * turns).astype(int) % turns
    scores = np.asarray(coherence)[picks, bins - 1].sum(axis=1)
    best = int(np.argmax(scores))
    # A sweep plays no frequency twice, so it cannot tell drift from phase: its scores have no sharp peak.
    beside = scores[np.clip([best - 8, best + 8], 0, len(scores) - 1)]
    return float(drifts[best]) if scores[best] > 1.05 * max(scores[len(drifts) // 2], *beside) else 0.0


def drift_left(predicted: Array, residual: Array, weights: Array) -> tuple[float, float]:
    """One Gauss-Newton step: the drift that a fit has missed, and the share of the residual that it accounts for."""
    lags = np.arange(-8, 9)
    derivative = np.where(lags, np.cos(np.pi * lags) / np.where(lags, lags, 1), 0) * np.hanning(19)[1:-1]
    slope = ndimage.convolve1d(predicted, derivative, axis=0)
    weights = weights.copy()
    weights[:8] = weights[-8:] = 0
    power, time = weights * np.sum(slope**2, axis=1), np.arange(len(slope), dtype=float)
    time -= power @ time / (power.sum() + 1e-300)
    along, norm = (weights * time) @ np.sum(slope * residual, axis=1), power @ time**2 + 1e-300
    return float(-along / norm), float(along**2 / norm / (weights @ np.sum(residual**2, axis=1) + 1e-300))

"""Undoing the phase of a loudspeaker's crossover, which is the same all over the area.

The outputs of a crossover add up to an all-pass of the first or second order. So such all-passes are fitted to the
excess phase of the first few cycles, and run backwards in time. The room's own excess phase fits none of them.
"""

import numpy as np
import scipy  # which loads scipy.signal when it is first used: that takes a second
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.room.acoustics import arrival
from streamflow.lti.room.measurements import Measurement
from streamflow.lti.spectral_factor import minimum_phase

_CYCLES = 5.0  # at which the window has closed; few reflections come sooner
_BAND_HZ, _POINTS = (100.0, 12_000.0), 96
_CROSSOVERS_HZ = np.geomspace(150, 6000, 33)
_QUALITIES = (None, 0.5**0.5, 1.0)  # of Linkwitz-Riley of order 2 (first order) and 4, and Butterworth of order 3
_MOST_CROSSOVERS = 2
_DELAYS_S = np.linspace(-5e-4, 5e-4, 201)  # searched around the arrival
_LEAST_FIT = 0.7  # coherence with a plain impulse, of at most 1: anything less is not a crossover
_LEAST_GAIN = 0.03  # in that coherence, for each crossover
_PRE_ECHO_S, _PRE_ECHO = 0.005, 10 ** (-46 / 10)  # 6 dB clear of the -40 dB that must hold over the area
_CUT_OFF = 1e-5  # of the energy, that the look-ahead may leave out
_LONGEST_S = 0.05


def phase_correction(measurements: list[Measurement], rate: float, lookahead: int) -> Array:
    """`lookahead + 1` taps of an all-pass whose main peak is at the end. It only delays if no crossover is found."""
    length = min(lookahead + 1, round(_LONGEST_S * rate))
    taps = np.eye(1, round(_LONGEST_S * rate))[0]
    if lookahead and measurements:
        top_hz = min(_BAND_HZ[1], 0.4 * min(rate, *(each.rate for each in measurements)))
        hz = np.geomspace(_BAND_HZ[0], top_hz, _POINTS)
        phasors = np.array([_excess_phasor(each, hz) for each in measurements])
        for _ in range(_MOST_CROSSOVERS):
            phasors, taps = _with_best_crossover(phasors, taps, hz, rate, length)
        if _coherence(phasors, hz) < _LEAST_FIT:
            taps = np.ones(1)
    return np.pad(taps[:length], (0, lookahead + 1 - len(taps[:length])))[::-1]


def _excess_phasor(measurement: Measurement, hz: Array) -> Array:
    """The phase of the first cycles, less the minimum phase of their level."""
    response, rate = measurement.response, measurement.rate
    peak, reach = arrival(response, rate), round(_CYCLES * rate / hz[0])
    taps = np.arange(max(0, peak - reach), min(len(response), peak + reach))
    wide_hz = np.geomspace(_BAND_HZ[0] / 4, rate / 2, 2 * _POINTS)
    cycles = np.outer(wide_hz, (taps - peak) / rate)
    window = np.where(np.abs(cycles) < _CYCLES, np.cos(np.pi / 2 * cycles / _CYCLES) ** 2, 0)
    direct = (window * np.exp(-2j * np.pi * cycles)) @ response[taps]
    bins = fft.rfftfreq(1 << 13, 1 / rate)
    power = np.exp(np.interp(bins, wide_hz, np.log(np.abs(direct) ** 2 + 1e-12 * np.abs(direct).max() ** 2)))
    excess = np.unwrap(np.angle(direct)) - np.interp(wide_hz, bins, np.unwrap(np.angle(minimum_phase(power))))
    return np.exp(1j * np.interp(hz, wide_hz, excess))


def _coherence(phasors: Array, hz: Array) -> float:
    """How near the phases are to a plain impulse's, each at its best delay and polarity: 1 if they are the same."""
    shifted = phasors @ np.exp(2j * np.pi * np.outer(hz, _DELAYS_S))
    return float(np.abs(shifted.real).max(axis=1).mean() / len(hz))


def _all_pass(hz: float, quality: float | None, rate: float) -> tuple[Array, Array]:
    t = np.tan(np.pi * hz / rate)
    if quality is None:
        denominator = np.array([1 + t, t - 1])
    else:
        denominator = np.array([1 + t / quality + t * t, 2 * (t * t - 1), 1 - t / quality + t * t])
    return denominator[::-1] * (-1 if quality is None else 1), denominator  # the treble keeps its polarity


def _with_best_crossover(phasors: Array, taps: Array, hz: Array, rate: float, length: int) -> tuple[Array, Array]:
    """The phases left, and the all-pass so far, after one more crossover if there is one that may be undone."""
    best, best_fit = (phasors, taps), _coherence(phasors, hz) + _LEAST_GAIN
    for centre in _CROSSOVERS_HZ[0.3 * rate > _CROSSOVERS_HZ]:
        for quality in _QUALITIES:
            section = _all_pass(centre, quality, rate)
            left = phasors * scipy.signal.freqz(*section, hz, fs=rate)[1].conj()
            if (fit := _coherence(left, hz)) > best_fit:
                both = scipy.signal.lfilter(*section, taps)
                if np.sum(both[length:] ** 2) < _CUT_OFF and np.sum(both[round(_PRE_ECHO_S * rate) :] ** 2) < _PRE_ECHO:
                    best, best_fit = (left, both), fit
    return best

"""What a feedback loop looks like in a device's input and output: grounds for a test, and the test's statistic."""

from enum import IntEnum

import numpy as np
from numpy.fft import irfft, rfft

from streamflow.arrays import Array

STEP, KEPT_STEPS = 3072, 12
"""Samples from one look to the next, at about 12 kHz, and the steps that are kept: round trips of 2.5 s are seen."""
_TAPER = np.minimum(1.0, 10 * np.hanning(2 * STEP)).astype(np.float32)  # of the latest input
_SHORTEST_LAG = 60  # samples: 5 ms, less than any round trip
_SAME_LAG = 4  # samples, by which a resampler may move an echo between looks
_ECHO_SIGMAS, _ECHO_STEPS = 8.0, 3  # chance alone reaches 5 over this many lags
_CLEARED_STEPS = 240  # a minute, for which an echo that has passed a test is ignored
_REPEATS = 0.7  # the correlation with earlier output from which the input counts as a copy of it
_TONE_STEPS = 4  # a second, which few notes of music last
_LOUD, _AUDIBLE = 10 ** (-18 / 10), 10 ** (-35 / 10)  # mean squares
_SATURATED = 0.55  # mean square over squared peak: a sine has 0.5, music under 0.3, and only clipping gives more
_RISE, _RUNAWAY = 10 ** (0.3 / 10), 10 ** (12 / 10)  # in power: from step to step, and over an unbroken run of them
_ONSET_STEPS = 2  # a sudden sound can raise this many steps in a row
_PEAK_SIGMAS = 7.0  # by chance once in a million tests
_TAIL_LAGS, _TAIL_POWER = 384, 2.2  # 30 ms of a room's response; its mean square is 1 +- 0.07 by chance


class Grounds(IntEnum):
    """In order of urgency."""

    NONE, ECHO, TONE, RUNAWAY, SATURATION = range(5)


def power(signal: Array) -> float:
    return float(np.vdot(signal, signal)) / signal.size


def decimated(step: Array) -> Array:
    factor = len(step) // STEP
    return np.asarray(step.reshape(STEP, factor) @ np.full(factor, 1 / factor))


def _around(lag: int) -> slice:
    return slice(max(0, lag - _SAME_LAG), lag + _SAME_LAG + 1)


def _smoothed(values: Array, width: int) -> Array:
    return np.convolve(values, np.full(width, 1 / width), "same")


def _whitened(signal: Array) -> Array:
    spectrum = rfft(signal)
    return irfft(spectrum / (np.sqrt(_smoothed(np.abs(spectrum) ** 2, 9)) + 1e-30))


class Signs:
    """The last seconds of an input and an output, each mixed to mono."""

    def __init__(self) -> None:
        self._input, self._output = np.zeros((2, KEPT_STEPS * STEP), np.float32)
        self.level = 0.0
        """The mean square of the last step of the input or the output, whichever is more."""
        self._steps = self._echo_lag = self._echo_steps = self._tone_steps = self._rises = 0
        self._power = self._risen_from = 0.0
        self._is_saturated = False
        self._cleared_lags: dict[int, int] = {}

    def add(self, heard: Array, played: Array) -> None:
        """The next step of each, at a whole multiple of the analysis rate."""
        for kept, signal in ((self._input, heard), (self._output, played)):
            kept[:-STEP], kept[-STEP:] = kept[STEP:], decimated(signal)
        before, self._power = self._power, power(heard)
        self._rises = self._rises + 1 if self._power > _RISE * before else 0
        if self._rises <= _ONSET_STEPS:
            self._risen_from = self._power
        self._is_saturated = bool(heard.var() > _SATURATED * np.abs(heard).max() ** 2)
        self.level = max(self._power, power(played))
        self._steps += 1

    def grounds(self) -> Grounds:
        if not self._power or not self._output.any():
            return Grounds.NONE
        recent = np.zeros_like(self._input)
        recent[-len(_TAPER) :] = self._input[-len(_TAPER) :] * _TAPER
        cross = rfft(recent) * rfft(self._output).conj()
        echoes = self._echoes(cross)
        self._tone_steps = self._tone_steps + 1 if self.level > _LOUD and self._repeats(cross, recent) else 0
        if self.level > _LOUD and self._is_saturated:
            return Grounds.SATURATION
        runs_away = self.level > _AUDIBLE and self._power > _RUNAWAY * self._risen_from
        if runs_away and (self._echo_steps or self._repeats(cross, recent)):
            return Grounds.RUNAWAY
        if self._tone_steps >= _TONE_STEPS:
            return Grounds.TONE
        return Grounds.ECHO if echoes else Grounds.NONE

    def _echoes(self, cross: Array) -> bool:
        """Whether the phase transform (Knapp and Carter's GCC-PHAT) keeps a peak at a lag that has not been cleared."""
        sigmas = np.abs(irfft(cross / (np.abs(cross) + 1e-30))[_SHORTEST_LAG : -len(_TAPER)])
        sigmas /= np.sqrt(power(sigmas)) + 1e-30
        self._cleared_lags = {lag: at for lag, at in self._cleared_lags.items() if self._steps - at < _CLEARED_STEPS}
        for lag in self._cleared_lags:
            sigmas[_around(lag)] = 0
        if self._echo_steps and sigmas[_around(self._echo_lag)].max() > _ECHO_SIGMAS:
            self._echo_steps += 1
        else:
            self._echo_lag, self._echo_steps = int(sigmas.argmax()), int(sigmas.max() > _ECHO_SIGMAS)
        return self._echo_steps >= _ECHO_STEPS

    def _repeats(self, cross: Array, recent: Array) -> bool:
        """Whether the input is nearly a copy of earlier output, as a tone is."""
        window, lags = len(_TAPER), np.arange(_SHORTEST_LAG, len(recent) - len(_TAPER))
        energy = np.cumsum(np.square(self._output[::-1], dtype=float))
        under = energy[lags + window - 1] - energy[lags - 1] + 1e-6 * energy[-1]
        return bool(np.max(irfft(cross)[lags] ** 2 / under) > _REPEATS**2 * np.vdot(recent, recent))

    def clear_echo(self) -> None:
        """The present echo has proved to be part of the programme."""
        if self._echo_steps:
            self._cleared_lags[self._echo_lag], self._echo_steps = self._steps, 0

    def lag_of(self, noise: Array, steps: int) -> int | None:
        """The lag at which the input holds white noise that was sent from `steps` ago on, if it does.

        The input is made white and even in level. If it is independent of the noise, their normalised correlation
        is then standard normal at each lag. A wire shows as one peak, and a room as a stretch of raised values.
        """
        heard = _whitened(self._input[-steps * STEP :].astype(float))
        heard = _whitened(heard / (np.sqrt(_smoothed(heard**2, 257) + 1e-3 * power(heard)) + 1e-30))
        lags, size = np.arange(len(heard)), len(heard) + len(noise)
        match = irfft(rfft(heard, size) * rfft(noise, size).conj())[lags]
        energy = np.append(0, np.cumsum(heard**2))
        overlap = energy[np.minimum(lags + len(noise), len(heard))] - energy[lags] + 0.02 * energy[-1]
        squares = match**2 / (power(noise) * overlap + 1e-30)
        is_there = squares.max() > _PEAK_SIGMAS**2 or _smoothed(squares, _TAIL_LAGS).max() > _TAIL_POWER
        return int(squares.argmax()) if is_there else None

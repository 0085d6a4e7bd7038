"""Finds, from the signals alone, that what a device plays comes back in the programme: through the air or by routing.

Music repeats itself and swells too, so that is only grounds for a test. The test adds a second of noise to the output,
and looks for that noise in the input. No programme can hold it by itself.
"""

from collections import deque
from enum import Enum

import numpy as np
from numpy.fft import irfft, rfft

from streamflow.arrays import Array
from streamflow.stages.sources_and_sinks.devices.loop_signs import KEPT_STEPS, STEP, Grounds, Signs, decimated, power

_ANALYSIS_HZ = 12000  # about; a step is then a quarter of a second
_NOISE_STEPS, _CAPPED_STEPS = 4, 6  # of a test, which listens for KEPT_STEPS
_UNDER_FLOOR = 10 ** (-15 / 20)  # the noise, against what the programme has between its partials: it is masked there
_UNDER_TONE = 10 ** (-45 / 20)  # the least noise against a loud tone, which has nothing between them
_UNDER_CAP = 10 ** (-23 / 20)  # the noise against the peaks of a sound that is running away
_DUCK = 0.1  # of the output, to bring a loop out of clipping, which lets no noise through
_DUCK_STEPS, _LOWEST_CAP = 3, 0.02  # if the input still clips after these, it is ducked again, down to this peak
_RETRY_CAP = 0.05  # the peaks, against full scale, while a loop that was muted is tested again
_PAUSE_STEPS = 40  # after a test, until the like grounds count again; it doubles while the same sound lasts
_SAME_LEVEL = 4.0  # in power
_FIRST_REST_S, _LONGEST_REST_S = 30.0, 960.0
_MUTE_S, _RELEASE_S = 0.01, 0.2


class State(Enum):
    WATCHING = "watching"
    TESTING = "testing"
    MUTED = "muted"


class LoopGuard:
    """Give `hear` each block of the input, and `process` the block that is to be played for it.

    With `echo_is_meant`, only a howl is grounds for a test.
    """

    def __init__(self, rate: float, echo_is_meant: bool = False, seed: int | None = None) -> None:
        self._rate, self._factor, self.echo_is_meant = rate, max(1, round(rate / _ANALYSIS_HZ)), echo_is_meant
        self._random, self._signs = np.random.default_rng(seed), Signs()
        self.state, self.tests, self.loops = State.WATCHING, 0, 0
        self.round_trip_s = self.rest_s = 0.0
        """Of the last loop that was found, and how long the output stays muted for it."""
        self.is_altering = False
        """Whether the last block was changed."""
        self._waiting: deque[Array] = deque()
        self._heard, self._played = np.zeros((2, STEP * self._factor))
        self._filled = self._steps = 0
        """The frames in this step so far, and the steps in this state."""
        self._grounds, self._level, self._pause = Grounds.NONE, 1e-30, 0
        """Of the latest test: why it was made, at what level, and for how many steps its verdict holds."""
        self._noise: Array | None = None
        self._sent: list[Array] = []
        self._gain, self._cap = 1.0, np.inf

    def hear(self, block: Array) -> None:
        self._waiting.append(_mono(block))

    def forget(self) -> None:
        """The routing was wrong for a moment and has been put right, so what came back meanwhile proves nothing."""
        if self.state is State.TESTING:
            self.state, self._noise, self._cap = State.WATCHING, None, np.inf
        self._signs, self._grounds = Signs(), Grounds.NONE

    def process(self, block: Array) -> Array:
        heard, parts, done = self._next_heard(len(block)), [], 0
        self.is_altering = False
        while done < len(block):
            at, stop = self._filled, min(len(block), done + len(self._heard) - self._filled)
            parts.append(self._altered(block[done:stop]))
            self._filled += stop - done
            self._heard[at : self._filled], self._played[at : self._filled] = heard[done:stop], _mono(parts[-1])
            done = stop
            if self._filled == len(self._heard):
                self._filled = 0
                self._look()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _next_heard(self, frames: int) -> Array:
        if self._waiting and len(self._waiting[0]) == frames:
            return self._waiting.popleft()
        heard = np.concatenate([np.zeros(0), *self._waiting])
        self._waiting = deque([heard[frames:]] if len(heard) > frames else [])
        return np.pad(heard[:frames], (max(0, frames - len(heard)), 0))

    def _altered(self, block: Array) -> Array:
        """Held under the cap, and with the noise of a test."""
        if self._gain == 1 and self._cap == np.inf and self._noise is None:
            return block
        self.is_altering, frames = True, len(block)
        allowed = min(1.0, self._cap / (np.abs(block).max() + 1e-30))
        fall, rise = (frames / (seconds * self._rate) for seconds in (_MUTE_S, _RELEASE_S))
        before, self._gain = self._gain, min(max(allowed, self._gain - fall), self._gain + rise * max(self._gain, 0.1))
        block = block * np.linspace(before, self._gain, frames + 1)[1:, None]
        if self._noise is None:
            return block
        is_masked = self._cap == np.inf  # then it must not outlast the sound that masks it
        share = min(1.0, _SAME_LEVEL * power(block) / self._masker) if is_masked else 1.0
        return block + np.sqrt(share) * self._noise[self._filled : self._filled + frames, None]

    def _look(self) -> None:
        self._signs.add(self._heard, self._played)
        self._steps += 1
        if self.state is State.MUTED:
            if self._steps * len(self._heard) >= self.rest_s * self._rate:
                self._begin_test(Grounds.NONE, _RETRY_CAP)
            return
        if self.state is State.TESTING:
            self._go_on_testing()
        if self.state is not State.MUTED and self._are_new(grounds := self._signs.grounds()):
            peak = float(np.abs(self._played).max())
            self._begin_test(grounds, {Grounds.RUNAWAY: peak, Grounds.SATURATION: _DUCK * peak}.get(grounds, np.inf))

    def _are_new(self, grounds: Grounds) -> bool:
        if grounds is Grounds.NONE or (grounds is Grounds.ECHO and self.echo_is_meant):
            return False
        if self.state is State.TESTING and self._cap < np.inf:
            has_ducked = self._grounds is Grounds.SATURATION and (self._steps < _DUCK_STEPS or self._cap < _LOWEST_CAP)
            return grounds is Grounds.SATURATION and not has_ducked
        is_louder = grounds > Grounds.ECHO and self._signs.level > _SAME_LEVEL * self._level
        has_lapsed = self.state is State.WATCHING and self._steps >= self._pause
        return grounds > self._grounds or has_lapsed or (is_louder and self._noise is None)

    def _begin_test(self, grounds: Grounds, cap: float) -> None:
        is_same_sound = grounds is self._grounds and 1 / _SAME_LEVEL < self._signs.level / self._level < _SAME_LEVEL
        lasts = is_same_sound and self._steps <= self._pause + 1
        self._pause = 2 * self._pause if lasts and self.state is State.WATCHING else _PAUSE_STEPS
        self.tests += self.state is not State.TESTING
        self.state, self._steps, self._cap = State.TESTING, 0, cap
        self._grounds, self._level, self._sent = grounds, self._signs.level + 1e-30, []
        self._send_noise()

    def _send_noise(self) -> None:
        """White noise for the next step, shaped to lie under the output of the last one."""
        white, window = self._random.standard_normal(len(self._played)), np.hanning(len(self._played))
        self._masker = power(self._played) + 1e-30
        if self._cap < np.inf:
            density = np.full(1, _UNDER_CAP * self._cap)
        else:
            density = _UNDER_FLOOR * _floor(rfft(self._played * window)) / np.linalg.norm(window)
            density = np.maximum(density, (self._grounds is Grounds.TONE) * _UNDER_TONE * np.sqrt(self._masker))
        self._noise = irfft(rfft(white) * density, len(white)) * np.minimum(1.0, 100 * window)
        self._sent.append(decimated(white))

    def _go_on_testing(self) -> None:
        lag, self._noise = self._signs.lag_of(np.concatenate(self._sent), self._steps), None
        if lag is not None:
            self.state, self._steps, self._cap = State.MUTED, 0, 0.0
            self.round_trip_s = lag * self._factor / self._rate
            self.rest_s = min(2 * self.rest_s or _FIRST_REST_S, _LONGEST_REST_S)
            self.loops += 1
        elif self._steps < _NOISE_STEPS:
            self._send_noise()
        elif self._steps == _CAPPED_STEPS:
            self._cap = np.inf
        elif self._steps == KEPT_STEPS:
            self.state, self._steps = State.WATCHING, 0
            if self._grounds is Grounds.ECHO:
                self._signs.clear_echo()


def _mono(block: Array) -> Array:
    return np.asarray(block @ np.full(block.shape[1], 1 / block.shape[1]))


def _floor(spectrum: Array) -> Array:
    """The median magnitude of each stretch of 32 bins (125 Hz), which partials do not lift."""
    medians = np.median(np.abs(spectrum[1:]).reshape(-1, 32), axis=1)
    return np.interp(np.arange(len(spectrum)), 16.5 + 32 * np.arange(len(medians)), medians)

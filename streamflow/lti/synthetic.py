"""Made-up music, loudspeakers and rooms, for the demo, the benchmarks and the tests."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from streamflow.arrays import Array
from streamflow.lti.bands import SOUND_M_S

__all__ = ["living_room", "loudspeaker", "music", "room"]

_BEAT_S = 0.5
_WALL_REFLECTION = 0.72  # of the pressure; a reverberation time of about 0.25 s
_CHORDS = ((45, 57, 60, 64), (41, 57, 60, 65), (48, 55, 60, 64), (43, 55, 59, 62))  # MIDI notes, the bass first
_SCALE = (69, 72, 74, 76, 79, 81, 84)


def _pluck(note: int, frames: int, rate: float, decay_s: float, rng: np.random.Generator) -> Array:
    hz, t = 440 * 2 ** ((note - 69) / 12), np.arange(frames) / rate
    partials = np.arange(1, min(13, int(0.45 * rate / hz) + 1))[:, None]
    waves = np.sin(2 * np.pi * (hz * partials * t + rng.random(partials.shape))) / partials
    envelope = np.minimum(t / 0.004, 1) * np.minimum((t[-1] - t) / 0.02, 1)
    return envelope * np.sum(waves * np.exp(-t * np.sqrt(partials) / decay_s), axis=0)


def music(seconds: float, rate: float, seed: int = 0) -> Array:
    """Bass, chords, a tune and drums, with an RMS of 0.03. Like real music it is tonal, and mostly bass."""
    rng, beat = np.random.default_rng(seed), round(_BEAT_S * rate)
    beats, t = int(np.ceil(seconds / _BEAT_S)), np.arange(beat) / rate
    chords = [sum(_pluck(note, beat, rate, 0.5, rng) * (0.3 if k else 1) for k, note in enumerate(c)) for c in _CHORDS]
    tune = [0.35 * _pluck(note, beat, rate, 0.25, rng) for note in _SCALE]
    kick = np.sin(2 * np.pi * (45 * t + 3 * -np.expm1(-t / 0.03))) * np.exp(-t / 0.08)
    out = np.empty((beats, beat))
    for k in range(beats):
        hiss = rng.standard_normal(beat)
        snare = 0.7 * signal.lfilter([1], [1, -0.7], hiss) * np.exp(-t / 0.05) / 2
        cymbal = 0.08 * np.diff(hiss, prepend=0) * np.exp(-(t % (_BEAT_S / 2)) / 0.04)
        out[k] = chords[k // 4 % 4] + tune[rng.integers(len(tune))] + (snare if k % 2 else kick) + cymbal
    return 0.03 / out.std() * out.ravel()[: round(seconds * rate)]


def loudspeaker(rate: float, moved: bool = False) -> Array:
    """A small box with resonances, and a reflection that is stronger than the direct sound in the treble.

    That puts zeros outside the unit circle, so it has no causal stable inverse. `moved` gives the same box elsewhere.
    """
    taps = signal.sosfilt(signal.butter(2, 75, "high", fs=rate, output="sos"), signal.unit_impulse(round(0.08 * rate)))
    peaks = ((170, 1.5, 7), (520, 2, -8), (1300, 3, 9), (2900, 2, -7), (5200, 3, 6))  # Hz, Q, dB
    for hz, quality, gain_db in peaks:
        centre = hz * (1.25 if moved else 1)
        if centre < 0.45 * rate:
            taps = taps + (10 ** (gain_db / 20) - 1) * signal.lfilter(*signal.iirpeak(centre, quality, rate), taps)
    lag = max(1, round((0.00018 if moved else 0.00011) * rate))
    treble = signal.lfilter(*signal.butter(1, min(1500, rate / 8), "high", fs=rate), taps)
    taps = taps + 1.8 * np.pad(treble, (lag, 0))[: len(taps)]
    return np.pad(taps, (round((0.004 if moved else 0.003) * rate), 0)) / 2


def room(rate: float, taps: int, seed: int = 0) -> Array:
    """A direct sound after 5 ms, and as much energy again in reverberation that has fallen by 50 dB at the end."""
    direct = round(0.005 * rate)
    tail = np.random.default_rng(seed).standard_normal(taps - direct) * np.logspace(0, -2.5, taps - direct)
    tail = tail / np.linalg.norm(tail) + signal.unit_impulse(len(tail))
    return np.pad(tail, (direct, 0)) / 2


def living_room(rate: float, offsets_m: Sequence[float] = (0.0,), seconds: float = 0.3) -> Array:
    """(time, places): a coloured loudspeaker in a room of 5 by 4 by 2.5 m, at these distances to the side of a seat.

    The reflections are those of Allen and Berkley, "Image method for efficiently simulating small-room acoustics".
    """
    size, source, seat = np.array([5.0, 4.0, 2.5]), np.array([0.7, 1.2, 0.9]), np.array([3.1, 1.9, 1.1])
    length, responses = round(seconds * rate), []
    mirrors = [np.arange(-count, count + 1) for count in np.ceil(SOUND_M_S * seconds / size).astype(int)]
    images = [k * side + np.where(k % 2, side - at, at) for k, side, at in zip(mirrors, size, source, strict=True)]
    strength = _WALL_REFLECTION ** np.ravel(sum(np.ix_(*map(np.abs, mirrors))))
    for offset in offsets_m:
        apart = np.ix_(*(along - at for along, at in zip(images, seat + np.array([0, offset, 0]), strict=True)))
        distance = np.sqrt(sum(along**2 for along in apart)).ravel()
        responses.append(np.bincount(np.round(distance / SOUND_M_S * rate).astype(int), strength / distance)[:length])
    taps = signal.sosfilt(signal.butter(4, 55, "high", fs=rate, output="sos"), np.transpose(responses), axis=0)
    for hz, quality, gain_db in ((110, 1.2, 3), (700, 1.5, 5), (2800, 1.2, -5), (7000, 2, 4)):
        if hz < 0.45 * rate:
            taps = taps + (10 ** (gain_db / 20) - 1) * signal.lfilter(*signal.iirpeak(hz, quality, rate), taps, axis=0)
    return taps / np.linalg.norm(taps[:, 0]) / 2

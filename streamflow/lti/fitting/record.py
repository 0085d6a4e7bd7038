"""A stretch of a channel's input and output, and the timing that lines the two up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.interpolation import read_drifting, sinc_table
from streamflow.kernels.simd import aligned_zeros
from streamflow.storable import storable

_TABLE = sinc_table()
_FADE = np.sin(np.pi / 2 * (np.arange(256) + 0.5) / 256) ** 2

Stretches = tuple[tuple[int, int], ...]
"""Pairs of a first frame and the frame after the last."""


@storable("timing")
@dataclass(frozen=True)
class Timing:
    """The bulk delay at frame t is `offset + drift * (t - anchor)`. Without drift it is a whole number."""

    offset: float
    drift: float = 0.0
    anchor: int = 0

    def at(self, frame: int) -> float:
        return self.offset + self.drift * (frame - self.anchor)

    def shifted(self, frames: int) -> "Timing":
        return replace(self, offset=self.offset + frames)

    def skipping(self, taps: int) -> "Timing":
        """For the same response less its first taps. Those read the input as it was delayed that much earlier."""
        return replace(self, offset=self.offset + taps, anchor=self.anchor + taps)

    def with_drift(self, drift: float, frame: int) -> "Timing":
        """Another drift, with the same delay at `frame`."""
        return Timing(self.at(frame) if drift else round(self.at(frame)), drift, frame)


def section(samples: Array, start: int, stop: int) -> Array:
    """`samples[start:stop]`, with zeros wherever that lies outside."""
    if start >= 0 and stop <= len(samples):
        return samples[start:stop]
    out = np.zeros((stop - start, *samples.shape[1:]))
    low, high = max(start, 0), min(stop, len(samples))
    if low < high:
        out[low - start : high - start] = samples[low:high]
    return out


def kept(samples: Array, wanted: Array) -> Array:
    """The frames that a mask picks, without a copy if that is all of them."""
    return samples if wanted.all() else np.compress(wanted, samples, axis=0)


def frame_products(first: Array, second: Array) -> Array:
    """(frames,): the products of two signals, summed over their channels."""
    return first[:, 0] * second[:, 0] if first.shape[1] == 1 else np.einsum("tc,tc->t", first, second)


def delayed(samples: Array, origin: int, timing: Timing, start: int, stop: int) -> Array:
    """Frames `start` to `stop` of a signal after the bulk delay. `samples[0]` is frame `origin`."""
    if not timing.drift:
        first = start - origin - int(timing.offset)
        return section(samples, first, first + stop - start)
    out = np.empty((stop - start, samples.shape[1]))
    read_drifting(samples, origin, start, float(timing.offset), timing.drift, timing.anchor, _TABLE, out)
    return out


def convolved(first: Array, second: Array) -> Array:
    """The full convolution along the first axis. Importing `scipy.signal` for it would slow every start."""
    length = len(first) + len(second) - 1
    size = fft.next_fast_len(length, True)
    return fft.irfft(fft.rfft(first, size, axis=0) * fft.rfft(second, size, axis=0), size, axis=0)[:length]


def filtered(samples: Array, taps: Array) -> Array:
    """The frames of `samples` (time, inputs) through `taps` that have a whole response's length of past."""
    past, frames = len(taps) - 1, len(samples) - len(taps) + 1
    if frames <= 0:
        return np.zeros((0, taps.shape[1]))
    size = fourier.size_for(min((len(samples) + 1) // 2, max(3 * len(taps) // 2, 2048)))
    response, step = fourier.padded_spectra(taps.transpose(1, 2, 0), size), 2 * size - past
    window, total = aligned_zeros(1, taps.shape[2], 2 * size), aligned_zeros(1, taps.shape[1], 2 * size)
    out = np.empty((frames, taps.shape[1]))
    for start in range(0, frames, step):  # overlap-save
        window[0] = section(samples, start, start + 2 * size).T
        fourier.sum_products(fourier.transform(window), response, False, False, total)
        out[start : start + step] = fourier.transform(total, forward=False)[0, :, past : past + frames - start].T
    return out


@dataclass(frozen=True)
class Record:
    """Output frames `start` to `stop`, and the input from further back: what came before `origin` counts as zero."""

    inputs: Array
    origin: int
    outputs: Array
    start: int
    unusable: Stretches = ()
    """Stretches of frames not to learn from."""

    @property
    def stop(self) -> int:
        return self.start + len(self.outputs)

    def since(self, frame: int) -> "Record":
        skip = max(0, frame - self.start)
        return replace(self, outputs=self.outputs[skip:], start=self.start + skip)

    def aligned(self, timing: Timing, past: int = 0) -> Array:
        """The delayed input beside the outputs, beginning `past` frames before them."""
        return delayed(self.inputs, self.origin, timing, self.start - past, self.stop)

    def predicted(self, timing: Timing, taps: Array) -> Array:
        return filtered(self.aligned(timing, len(taps) - 1), taps)

    def usable(self) -> Array:
        """1 for each frame that may be learned from, else 0."""
        weights = np.ones(len(self.outputs))
        for first, end in self.unusable:
            weights[max(0, first - self.start) : max(0, end - self.start)] = 0
        return weights

    def usable_outputs(self) -> Array:
        return kept(self.outputs, self.usable() > 0) if self.unusable else self.outputs

    def faded_outputs(self) -> Array:
        """The outputs, silenced in the unusable stretches and faded beside them.

        A bare edge is a click. In the bands that music leaves empty it would outweigh all else in a correlation.
        """
        if not self.unusable:
            return self.outputs
        gain, fade = np.pad(self.usable(), len(_FADE)), len(_FADE)
        for edge in np.flatnonzero(np.diff(gain > 0)) + 1:
            if gain[edge]:
                gain[edge : edge + fade] *= _FADE
            else:
                gain[edge - fade : edge] *= _FADE[::-1]
        return self.outputs * gain[fade:-fade, None]

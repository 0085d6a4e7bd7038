"""Reads an input at the pace of the device that it feeds, which has another clock."""

import statistics

import numpy as np

from streamflow.arrays import Array

MAX_DRIFT = 1e-3  # 1000 ppm: ten times what crystals differ by, and under 2 cents of pitch
_WINDOW_S = 0.5
_NATURAL_RAD_S = 0.07  # of the critically damped loop: 200 ppm then move the latency by 1 ms before they are learned
_SMOOTHING_S = 3.0  # of the error: a server's bursts beat with ours over seconds, and would make the pitch waver
_AVERAGE_S = 600.0  # the longest time over which the reported drift is averaged
_STEP_S = 0.005  # a change from one window to the next that no clock can make
_GLIDE = 2e-4  # how fast a latency that a stall has left is worked off, in seconds a second
_CUT_S = 0.012  # more than that is cut out instead


class DriftControl:
    """Sets the ratio of input to output frames so that the frames in transit between two devices stay as many.

    A proportional and integral controller follows the drift. Steps, which stalls make, never reach it: they go into
    `_offset_s`, which glides back to zero, or are cut out at once if they are large.
    """

    def __init__(self, rate: float) -> None:
        self._rate, self.drift, self.ratio = rate, 0.0, 1.0
        self.mean_drift = 0.0
        """For reports: `drift` wavers with every small step."""
        self._smooth_error_s = self._averaged_s = 0.0
        self._excesses: list[float] = []
        self._frames, self._offset_s, self._error_s, self._was_cut = 0, 0.0, 0.0, False

    def restart(self) -> None:
        """After a cut from outside: forget the measurements of this window. The drift is kept."""
        self._excesses, self._frames, self._was_cut = [], 0, True

    def observe(self, excess: float, frames: int, is_silent: bool = False, burst_s: float = 0.0) -> int:
        """Note how many frames too many are in transit, before `frames` are read. Returns how many to cut out.

        In silence nobody hears a cut, so any offset is then cut. Frames that move in bursts of `burst_s` make the
        measurement a sawtooth, whose falls are no steps: leaving only those out would read its rises as drift.
        """
        self._excesses.append(excess)
        self._frames += frames
        if self._frames < _WINDOW_S * self._rate:
            return 0
        excess_s, elapsed_s = statistics.median(self._excesses) / self._rate, self._frames / self._rate
        self._excesses, self._frames = [], 0
        if self._was_cut or abs(excess_s - self._offset_s - self._error_s) > max(_STEP_S, burst_s):
            self._offset_s, self._error_s = excess_s, 0.0  # an error that was kept would wind the drift up
        else:
            self._error_s = excess_s - self._offset_s
        cut = round(self._offset_s * self._rate) if is_silent or abs(self._offset_s) > _CUT_S else 0
        self._offset_s -= cut / self._rate
        self._was_cut = cut != 0  # what a cut misses by is no drift
        glide = float(np.clip(self._offset_s / elapsed_s, -_GLIDE, _GLIDE))
        self._offset_s -= glide * elapsed_s
        self.ratio = 1 + glide + self._steer(elapsed_s)
        return cut

    def _steer(self, elapsed_s: float) -> float:
        self._smooth_error_s += (self._error_s - self._smooth_error_s) * min(1.0, elapsed_s / _SMOOTHING_S)
        error_s = self._smooth_error_s
        self.drift = float(np.clip(self.drift + _NATURAL_RAD_S**2 * error_s * elapsed_s, -MAX_DRIFT, MAX_DRIFT))
        steered = float(np.clip(self.drift + 2 * _NATURAL_RAD_S * error_s, -MAX_DRIFT, MAX_DRIFT))
        self._averaged_s = min(self._averaged_s + elapsed_s, _AVERAGE_S)
        self.mean_drift += (steered - self.mean_drift) * elapsed_s / self._averaged_s
        return steered


class Interpolator:
    """Reads between samples with a windowed sinc, which uses `reach` samples on each side."""

    def __init__(self) -> None:
        from streamflow.kernels.interpolation import REACH, read_drifting, sinc_table

        self.reach, self._kernel, self._table = REACH, read_drifting, sinc_table()
        self.read(np.zeros((2 * REACH + 1, 1)), REACH, 1.0, 1)  # loads the kernel

    def read(self, samples: Array, first: float, ratio: float, frames: int) -> Array:
        """`samples` at `first + ratio * k`, for each k under `frames`."""
        out, now = np.empty((frames, samples.shape[1])), len(samples)  # the kernel takes later samples for zeros
        self._kernel(samples, 0, now, now - float(first), 1 - ratio, now, self._table, out)
        return out

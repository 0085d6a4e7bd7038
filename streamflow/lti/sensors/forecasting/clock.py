"""The time of each row of a stream, and the usual step between rows."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.storable import storable

NEW_STEP = 1.4
"""Rows whose step differs from the one before by more than this factor have another rate."""
_LEAST_INTERVALS = 8  # for a median step that a gap or two cannot move
_ROUNDING = 0.02  # a measured step is taken for a round number within this share of it


def differs(step_s: float, other_s: float) -> bool:
    return max(step_s, other_s) > NEW_STEP * min(step_s, other_s)


def measured_step(seconds: Array) -> float:
    """The median of the seconds a row, or NaN if most intervals are unlike it. Rows may lack a time, or share one."""
    rows = np.flatnonzero(np.isfinite(seconds))
    rows = rows[np.diff(seconds[rows], prepend=-np.inf) != 0]
    intervals = np.diff(seconds[rows]) / np.diff(rows)
    if len(intervals) < _LEAST_INTERVALS or not (median := float(np.median(intervals))) > 0:
        return math.nan
    if np.mean(np.abs(intervals / median - 1) < NEW_STEP - 1) < 0.75:
        return math.nan
    rounded = (float(f"{median:.{digits}g}") for digits in (1, 2, 3))
    return next(step for step in rounded if abs(step / median - 1) <= _ROUNDING)


@storable("row_clock", "step_s last_s rows_since")
class Clock:
    def __init__(self) -> None:
        self.step_s = math.nan
        self.last_s, self.rows_since = math.nan, 0
        """The last time that was given, and the rows without one that followed it."""

    def forget_times(self) -> None:
        self.last_s, self.rows_since = math.nan, 0

    def times(self, seconds: Array) -> Array:
        """These times, with each missing one a step after the row before. With no times at all, they start at 0."""
        if math.isnan(self.last_s) and self.step_s > 0:
            self.last_s, self.rows_since = -self.step_s, 0
        known = np.isfinite(seconds)
        if known.all():
            self.last_s, self.rows_since = float(seconds[-1]), 0
            return seconds
        if math.isnan(self.last_s) and not known.any():
            return np.full(len(seconds), np.nan)
        rows = np.arange(len(seconds))
        latest = np.maximum.accumulate(np.where(known, rows, -1 - self.rows_since))
        anchors = np.where(latest < 0, self.last_s, seconds[np.maximum(latest, 0)])
        self.last_s, self.rows_since = float(anchors[-1]), int(rows[-1] - latest[-1])
        return np.where(known, seconds, anchors + (rows - latest) * self.step_s)

"""A stream's cycles: which are tried, which have proved themselves, and the baseline that those add up to."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.sensors.forecasting.cycle import LATEST, MAX_PERIOD_ROWS, SURPRISE, USUAL, Cycle
from streamflow.lti.sensors.forecasting.periods import Period
from streamflow.storable import storable

MAX_CYCLES = 3  # room for a day, a week, and one period from the data
MAX_BATCH_ROWS = 128
"""The most rows between two updates of the cycles."""

_CLOCK_CYCLES_S = {"day": 86_400.0, "week": 604_800.0}
_LEAST_PERIOD_ROWS = 4  # a shorter cycle is within easy reach of the recursive predictor
_ENABLE_SHARE, _DISABLE_SHARE = 0.7, 0.9  # a cycle is used once it leaves this share of the variance, until that
_INCUMBENT = 0.7  # of a day and a week, say, the one in use counts as if it left this much of what it does
_EXACT = 1e-4  # of a cycle's span: a smaller error says nothing about which cycle is better
_TRIAL_PASSES = 4  # a period from the data that is of no use for so long is dropped
_PERIOD_TOLERANCE = 0.02  # two estimates within this share are of one period
_SMOOTHING, _MOST_SMOOTHING_ROWS = 1 / 96, 4  # either way: a quarter of an hour of a day
_MULTIPLE_ROWS = 4  # a period this near to a multiple of another is that multiple
_LEAST_JUDGED_ROWS = 32  # before a cycle is used: on fewer, a lower error may be chance
_LEAST_MEMORY_ROWS = 256.0  # so that a few passes of a short period decide nothing


@storable("tried_cycle")
@dataclass
class TriedCycle:
    cycle: Cycle
    losses: Array
    """(with the cycle or without, of the deviations or of their increments, outputs): recent mean squares."""
    judged: int = 0
    """The rows that those rest on."""
    in_use: bool = False
    measured_over: float = 0.0
    useful_until: int = 0
    """The rows that the cycle had learned when it was last of use."""

    def left(self) -> Array:
        """For each output. The geometric mean of the two kinds suits both long and short horizons."""
        return np.sqrt(self.losses[0, 0] * self.losses[0, 1]) + (_EXACT * self.cycle.span[: self.losses.shape[2]]) ** 2

    def is_useful(self) -> bool:
        """Whether it takes away enough of the variance of some output."""
        without = np.sqrt(self.losses[1, 0] * self.losses[1, 1])
        helps = self.left() < (_DISABLE_SHARE if self.in_use else _ENABLE_SHARE) * without
        return self.judged >= _LEAST_JUDGED_ROWS and bool(helps.any())

    def has_failed(self) -> bool:
        """Whether a period from the data has been of no use for longer than a holiday would explain."""
        idle_rows = self.cycle.rows - self.useful_until
        return not self.cycle.name and idle_rows > max(_TRIAL_PASSES * self.cycle.period, _LEAST_MEMORY_ROWS)


def _are_nested(one: float, other: float) -> bool:
    """Whether one period is a multiple of the other. Then the longer can hold the shorter, and they are rivals."""
    ratio = max(one, other) / min(one, other)
    return abs(ratio - round(ratio)) < _PERIOD_TOLERANCE * min(ratio, 4)


@storable("cycles", "outputs tried offset")
class Cycles:
    """`places` is (rows, 2): each row's number, and its position by the clock, in rows. Channels are outputs first."""

    def __init__(self, outputs: int, channels: int) -> None:
        self.outputs = outputs
        self.tried: list[TriedCycle] = []
        self.offset = np.zeros(channels)
        """Added to the baseline, so that it does not jump when the cycles in use change."""

    def in_use(self) -> list[Cycle]:
        return [each.cycle for each in self.tried if each.in_use]

    def batch_rows(self) -> int:
        return int(min([MAX_BATCH_ROWS, *(each.cycle.period for each in self.tried)]))

    def set_clock(self, step_s: float) -> None:
        """Try a day and a week of rows this far apart."""
        periods = {name: round(seconds / step_s, 6) for name, seconds in _CLOCK_CYCLES_S.items()}
        by_clock = [
            self._new(period, name)
            for name, period in periods.items()
            if _LEAST_PERIOD_ROWS <= period <= MAX_PERIOD_ROWS
        ]
        self.tried = [*by_clock, *(each for each in self.tried if not each.cycle.name)][:MAX_CYCLES]

    def _new(self, period: float, name: str = "") -> TriedCycle:
        return TriedCycle(Cycle(period, len(self.offset), name), np.zeros((2, 2, self.outputs)))

    def _read(self, places: Array) -> list[Array]:
        """Each cycle's usual curve at these places."""
        return [each.cycle.read(USUAL, _positions(each.cycle, places)) for each in self.tried]

    def baseline(self, places: Array) -> Array:
        """(rows, channels): the sum of the cycles in use. Where one has seen nothing it is NaN."""
        total = np.zeros((len(places), len(self.offset))) + self.offset
        for cycle in self.in_use():
            total += cycle.read(USUAL, _positions(cycle, places))
        return total

    def surprises(self, places: Array) -> Array:
        """(rows, outputs): the size of the recent outliers at these points of the cycles, or NaN."""
        sizes = [each.cycle.read(SURPRISE, _positions(each.cycle, places)) for each in self.tried]
        return np.asarray(np.fmax.reduce(sizes))[:, : self.outputs]

    def guides(self, places: Array, places_ahead: Array) -> Array:
        """(rows, 3 * MAX_CYCLES, outputs): each cycle's two forecasts for the row ahead, and then its fit to this row.

        The first forecast is the median of the usual curve over neighbouring rows, which has less noise and keeps
        steps. The second is the latest pass.
        """
        out = np.full((len(places), 3 * MAX_CYCLES, len(self.offset)), np.nan)
        shortest = min((each.cycle.period for each in self.tried), default=0)
        reach = min(int(shortest * _SMOOTHING), _MOST_SMOOTHING_ROWS)
        for k, cycle in enumerate(each.cycle for each in self.tried):
            ahead = _positions(cycle, places_ahead)
            out[:, k] = cycle.smoothed(ahead, reach) + cycle.level
            out[:, MAX_CYCLES + k] = cycle.read(LATEST, ahead)
            out[:, 2 * MAX_CYCLES + k] = cycle.read(USUAL, _positions(cycle, places)) + cycle.level
        return out[..., : self.outputs]

    def learn(self, places: Array, values: Array, surprises: Array) -> None:
        """Judge each cycle on these rows, learn them, and choose the cycles to use."""
        curves = self._read(places)
        for each, own in zip(self.tried, curves, strict=True):
            self._teach(each, own, places, self._less_others(each, curves, values), surprises)
        self._choose(places)

    def _less_others(self, one: TriedCycle, curves: list[Array], values: Array) -> Array:
        """Cycles that are not nested add up, so each learns what the others leave."""
        for each, own in zip(self.tried, curves, strict=True):
            if each.in_use and not _are_nested(each.cycle.period, one.cycle.period):
                values = values - np.nan_to_num(own - each.cycle.mean)
        return values

    def _teach(self, each: TriedCycle, usual: Array, places: Array, values: Array, surprises: Array) -> None:
        cycle, p = each.cycle, self.outputs
        positions = _positions(cycle, places)
        deviations = np.array([values - usual, values - cycle.mean])[..., :p] - cycle.level[:p]
        usable = np.isfinite(deviations[0]).any(axis=1)
        if np.count_nonzero(usable) > 1:
            deviations = np.where(np.isfinite(deviations[0]), deviations, 0)[:, usable]
            span = cycle.span[:p]  # a glitch costs no more than missing the whole cycle does
            errors = (np.clip(x, -span, span) for x in (deviations, np.diff(deviations, axis=1)))
            losses = np.stack([np.mean(error**2, axis=1) for error in errors], axis=1)
            count = deviations.shape[1]
            longest = max(other.cycle.period for other in self.tried if other.judged or other is each)
            each.judged += count
            each.losses += (losses - each.losses) * count / min(each.judged, max(_LEAST_MEMORY_ROWS, 2 * longest))
        timed = np.isfinite(positions)
        if timed.any():
            cycle.learn(positions[timed], values[timed], surprises[timed])

    def _choose(self, places: Array) -> None:
        useful = [each for each in self.tried if each.is_useful()]
        for each in useful:
            each.useful_until = each.cycle.rows
        useful.sort(key=lambda each: np.log(each.left() * (_INCUMBENT if each.in_use else 1) + 1e-300).mean())
        chosen: list[Cycle] = []
        for each in useful:
            if not any(_are_nested(each.cycle.period, other.period) for other in chosen):
                chosen.append(each.cycle)
        if any(each.in_use != (each.cycle in chosen) for each in self.tried):
            before, was_in_use = self.baseline(places), self.in_use()
            for each in self.tried:
                each.in_use = each.cycle in chosen
            if was_in_use and chosen:
                self.offset += np.nan_to_num(before - self.baseline(places)).mean(axis=0)
            else:
                self.offset = -np.sum([0 * self.offset, *(cycle.mean for cycle in chosen)], axis=0)
        self.tried = [each for each in self.tried if not each.has_failed()]

    def consider(self, period: Period, row: int, recent: Array) -> None:
        """Try a period that was found in the data, starting with the `recent` rows up to this one; or refine one."""
        for each in self.tried:
            multiple = round(period.rows / each.cycle.period) * each.cycle.period
            if multiple > each.cycle.period and abs(period.rows - multiple) < _MULTIPLE_ROWS and each.is_useful():
                period = Period(multiple, period.measured_over)
        for each in self.tried:
            cycle = each.cycle
            if abs(period.rows / cycle.period - 1) < _PERIOD_TOLERANCE:
                if not cycle.name and period.measured_over > each.measured_over / 2:
                    each.measured_over = max(each.measured_over, period.measured_over)
                    cycle.retune(period.rows, row)
                return
            if _are_nested(period.rows, cycle.period) and period.rows > cycle.period and cycle.name == "week":
                return
        if len(self.tried) == MAX_CYCLES:
            return
        new = self._new(period.rows)
        new.measured_over = period.measured_over
        self.tried.append(new)
        numbers = np.arange(row - len(recent), row, dtype=float)
        if any(cycle.name for cycle in self.in_use()):
            return  # what the clock's cycles made of those rows is no longer known
        batch = int(min(MAX_BATCH_ROWS, period.rows))
        for first in range(0, len(recent), batch):
            values = recent[first : first + batch]
            places = np.column_stack([numbers[first : first + batch], np.full(len(values), np.nan)])
            curves = self._read(places)
            self._teach(new, curves[-1], places, self._less_others(new, curves, values), np.zeros(values.shape))


def _positions(cycle: Cycle, places: Array) -> Array:
    return places[:, 1 if cycle.name else 0]

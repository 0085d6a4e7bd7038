"""What is usual at each time of day, from the last seven days and the same day of the last two weeks."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.records import DAY_S, DAYS, SLOTS, Record

_WEEK = 7


@step
def slot_at(sensor: Record, seconds: float) -> int:
    """Slots are centred on the time of the first reading, so that a clock's jitter does not move a reading."""
    return math.floor((seconds - sensor.origin_s) / DAY_S * sensor.slots + 0.5)


@step
def usual_at(profile: Array, slots: int, slot: int, work: Array) -> tuple[float, float]:
    """Two candidates for a slot, which are equal once the past leaves no doubt. NaN if there is no past."""
    size, count = DAYS * slots, 0
    for day in range(1, _WEEK + 1):
        value = float(profile[(slot - day * slots) % size])
        if not math.isnan(value):
            place = count
            while place and work[place - 1] > value:
                work[place] = work[place - 1]
                place -= 1
            work[place] = value
            count += 1
    if count < 3:
        return (work[0], work[count - 1]) if count else (np.nan, np.nan)
    daily = (work[(count - 1) // 2] + work[count // 2]) / 2
    last_week = np.float64(profile[(slot - _WEEK * slots) % size])
    week_before = np.float64(profile[(slot - 2 * _WEEK * slots) % size])
    if math.isnan(last_week):
        return daily, daily
    if math.isnan(week_before):
        return daily, last_week
    median = max(min(last_week, week_before), min(max(last_week, week_before), daily))
    return median, median


@step
def usual_now(sensor: Record, profile: Array, value: float, work: Array) -> float:
    """Move to the present slot, and return the candidate nearer to `value`. NaN without times, or without a past."""
    if not sensor.slots:
        if not sensor.step_s <= DAY_S:
            return np.nan
        sensor.slots = min(SLOTS, np.rint(DAY_S / sensor.step_s))
        sensor.origin_s, sensor.offset, sensor.slot = sensor.now_s, value, -1.0
    slots, slot, before = int(sensor.slots), slot_at(sensor, sensor.now_s), int(sensor.slot)
    if slot != before:
        size = DAYS * slots
        profile[before % size] = sensor.slot_mean - sensor.offset if sensor.slot_rows else np.nan
        for skipped in range(before + 1, min(slot, before + 1 + size)):
            profile[skipped % size] = np.nan
        sensor.slot, sensor.slot_mean, sensor.slot_rows = slot, 0.0, 0.0
        daily, weekly = usual_at(profile, slots, slot, work)
        sensor.daily, sensor.weekly = daily + sensor.offset, weekly + sensor.offset
    return sensor.weekly if abs(value - sensor.weekly) < abs(value - sensor.daily) else sensor.daily


@step
def remember(sensor: Record, value: float) -> None:
    sensor.slot_rows += 1
    sensor.slot_mean += (value - sensor.slot_mean) / sensor.slot_rows

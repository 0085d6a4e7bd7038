"""Whether an unexplained error is only the known response at another delay or gain."""

from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.alignment import strongest_lag
from streamflow.lti.fitting.knowledge import Estimate, Limits
from streamflow.lti.fitting.record import Record, section

_SEARCHED_S = 0.5  # the latest data only, which a second jump is unlikely to lie in
_TAILS = (1.0, 0.75, 0.5, 0.25, 0.125)  # shares of that; after a jump to a longer delay the output is silent at first
_FEWEST_FRAMES = 128
_LEAST_GAIN_CHANGE = 0.01
_SAME_GAIN = 0.05  # a change that noise could feign in a short stretch
_LEEWAY = 10.0  # times the known error against the output, as the notes may be new ones
_CLOSE, _POOR, _USELESS = 0.01, 0.1, 0.5  # errors against the output
_NOISE_LEEWAY = 2.0  # times the known noise power
_BEYOND_A_NUDGE = 64  # frames: a microphone that has moved this far (half a metre) hears another response
_NEARBY = 1024  # frames
_WHOLE_FRAME = 0.02  # frames by which drift may make a jump fractional


@dataclass(frozen=True)
class Realignment:
    estimate: Estimate
    since: int
    """The frame from which it holds."""
    delay_jump: int
    """The change of the delay in frames if nothing else has changed, and otherwise 0."""


def realigned(record: Record, prior: Estimate, limits: Limits, second: int, slight: bool) -> Realignment | None:
    """The known response at another delay or gain, if that explains the record's end about as well as it used to.

    If the error is only `slight`, the delay cannot have moved far.
    """
    record = record.since(record.stop - int(_SEARCHED_S * second))
    record = replace(record, outputs=record.outputs - prior.offset)
    shift = _delay_change(record, prior, limits, slight) if limits.delay is None else 0
    timing, usable = prior.timing.shifted(shift), record.usable()[:, None]
    predicted, heard = usable * record.predicted(timing, prior.taps), usable * record.outputs
    known_error = prior.noise / prior.power
    for share in _TAILS if shift else _TAILS[:3]:
        first = len(heard) - int(share * len(heard))
        frames = float(usable[first:].sum())
        if frames < _FEWEST_FRAMES:
            return None
        gains, noise, power = _fitted_gains(predicted[first:], heard[first:], frames)
        as_before = noise < min(_POOR, _LEEWAY * known_error) * power
        as_before |= noise < min(_NOISE_LEEWAY * prior.noise, _USELESS * power)
        if as_before or (abs(shift) > _BEYOND_A_NUDGE and noise < _CLOSE * power):
            break
    else:
        return None
    change, since = float(np.abs(gains - 1).max()), record.start + first
    if not shift and change < _LEAST_GAIN_CHANGE:
        return None
    if shift and as_before and change < _SAME_GAIN and abs(shift * timing.drift) < _WHOLE_FRAME:
        return Realignment(replace(prior, timing=timing), since, shift)
    scaled = replace(prior, taps=prior.taps * gains[:, None], information=prior.information / np.mean(gains**2))
    return Realignment(replace(scaled, timing=timing, noise=noise, power=power), since, 0)


def _delay_change(record: Record, prior: Estimate, limits: Limits, slight: bool) -> int:
    """By a matched filter: the lag of the outputs behind the known response to the undelayed input."""
    delay = int(prior.timing.at(record.stop))
    shortest = max(0, delay - _NEARBY) if slight else 0
    lags = 2 * _NEARBY if slight else max(limits.max_delay, delay) + 64
    early = replace(record, outputs=section(record.outputs, -lags, len(record.outputs)), start=record.start - lags)
    found = strongest_lag(
        early.predicted(prior.timing.shifted(shortest - delay), prior.taps), record.faded_outputs(), lags
    )
    return shortest + found[1] - delay if found else 0


def _fitted_gains(predicted: Array, heard: Array, frames: float) -> tuple[Array, float, float]:
    """Each output's best gain, and the powers in a frame of what that leaves and of the outputs."""
    gains = np.sum(predicted * heard, axis=0) / (np.sum(predicted**2, axis=0) + 1e-300)
    return gains, float(np.sum((heard - gains * predicted) ** 2)) / frames, float(np.sum(heard**2)) / frames

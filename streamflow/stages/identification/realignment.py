"""Whether an unexplained error is only the known response at another delay or gain."""

from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.alignment import strongest_lag
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Record, section

_SEARCHED_S = 0.5  # the latest data only, which a second jump is unlikely to lie in
_TAILS = (1.0, 0.75, 0.5, 0.25, 0.125)  # shares of that; after a jump to a longer delay the output is silent at first
_TAILS_FOR_GAIN = 3  # of those: a change of gain alone leaves no silence to skip
_FEWEST_FRAMES = 128  # in fewer, a fitted gain would explain noise too
_LEAST_GAIN_CHANGE = 0.01  # of the gain (0.1 dB): the adaptive filter follows less by itself
_SAME_GAIN = 0.05  # of the gain: a change that noise could feign in a short stretch
_ERROR_MARGIN = 10.0  # times the known error against the output, as the notes may be new ones
_NOISE_MARGIN = 2.0  # times the known noise power, which a short stretch measures only roughly
_CLOSE = 0.01  # of the output (-20 dB): no wrong delay gives an error this small
_POOR = 0.1  # of the output (-10 dB): the most error that new notes account for
_USELESS = 0.5  # of the output (-3 dB): the most error that noise excuses
_LARGE_JUMP = 64  # frames: a microphone that has moved this far (half a metre) hears another response
_NEARBY = 1024  # frames either way: a slight error after a longer jump would need a very steady note
_SPARE_LAGS = 64  # frames past the longest delay, so that a peak there is whole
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
    timing = prior.timing.shifted(shift)
    usable = record.usable()[:, None]
    predicted = usable * record.predicted(timing, prior.taps)
    outputs = usable * record.outputs
    for share in _TAILS if shift else _TAILS[:_TAILS_FOR_GAIN]:
        first = len(outputs) - int(share * len(outputs))
        frames = float(usable[first:].sum())
        if frames < _FEWEST_FRAMES:
            return None
        gains, noise, power = _fitted_gains(predicted[first:], outputs[first:], frames)
        as_before = noise < min(_POOR, _ERROR_MARGIN * prior.error_ratio) * power
        as_before |= noise < min(_NOISE_MARGIN * prior.noise_power, _USELESS * power)
        if as_before or (abs(shift) > _LARGE_JUMP and noise < _CLOSE * power):
            break
    else:
        return None
    change = float(np.abs(gains - 1).max())
    since = record.start + first
    if not shift and change < _LEAST_GAIN_CHANGE:
        return None
    if shift and as_before and change < _SAME_GAIN and abs(shift * timing.drift) < _WHOLE_FRAME:
        return Realignment(replace(prior, timing=timing), since, shift)
    scaled = replace(prior, taps=prior.taps * gains[:, None], information=prior.information / np.mean(gains**2))
    return Realignment(replace(scaled, timing=timing, noise_power=noise, output_power=power), since, 0)


def _delay_change(record: Record, prior: Estimate, limits: Limits, slight: bool) -> int:
    """By a matched filter: the lag of the outputs behind the known response to the undelayed input."""
    delay = int(prior.timing.at(record.stop))
    shortest = max(0, delay - _NEARBY) if slight else 0
    lags = 2 * _NEARBY if slight else max(limits.max_delay, delay) + _SPARE_LAGS
    early = replace(record, outputs=section(record.outputs, -lags, len(record.outputs)), start=record.start - lags)
    found = strongest_lag(
        early.predicted(prior.timing.shifted(shortest - delay), prior.taps), record.faded_outputs(), lags
    )
    return shortest + found[1] - delay if found else 0


def _fitted_gains(predicted: Array, outputs: Array, frames: float) -> tuple[Array, float, float]:
    """Each output's best gain, and the powers in a frame of what that leaves and of the outputs."""
    gains = np.sum(predicted * outputs, axis=0) / (np.sum(predicted**2, axis=0) + 1e-300)
    return gains, float(np.sum((outputs - gains * predicted) ** 2)) / frames, float(np.sum(outputs**2)) / frames

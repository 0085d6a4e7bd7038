"""The signal powers that the double-talk detector and the refresh schedule go by. All are mean powers in a frame."""

from dataclasses import dataclass
from typing import NamedTuple

from streamflow.storable import storable

_SETTLED_HOPS = 8  # the weight of a validation's powers: enough that the next hop does not overwrite them


class HopPowers(NamedTuple):
    input: float
    output: float
    prediction: float
    error: float


@storable("average_powers")
@dataclass
class AveragePowers:
    """Exponential averages over the hops that were learned from, less those in which only noise was heard."""

    input: float = 0.0
    output: float = 0.0
    prediction: float = 0.0
    error: float = 0.0
    error_baseline: float = 0.0
    """The average error with its rise limited, so that a voice that starts softly cannot lift it."""
    hops: int = 0

    @property
    def error_ratio(self) -> float:
        return self.error / (self.output + 1e-300)

    def update(self, hop: HopPowers, smoothing: float, baseline_rise: float) -> None:
        """The baseline grows by at most the factor `baseline_rise`, or as the prediction does."""
        self.hops += 1
        weight = max(smoothing, 1 / self.hops)
        prediction_rise = 1 + weight * (hop.prediction / (self.prediction + 1e-300) - 1)
        self.input += weight * (hop.input - self.input)
        self.output += weight * (hop.output - self.output)
        self.prediction += weight * (hop.prediction - self.prediction)
        self.error += weight * (hop.error - self.error)
        baseline = self.error_baseline
        highest = max(baseline_rise, prediction_rise) * baseline if baseline else hop.error
        self.error_baseline = min(baseline + weight * (hop.error - baseline), highest)

    def reset(self, output: float, prediction: float, error: float) -> None:
        self.output = output
        self.prediction = prediction
        self.error = self.error_baseline = error
        self.hops = max(self.hops, _SETTLED_HOPS)


@storable("recent_powers")
@dataclass
class RecentPowers:
    """Exponential averages over all hops, whether they were learned from or not."""

    input: float = 0.0
    peak_input: float = 0.0
    """The highest that `input` has been."""
    prediction: float = 0.0
    prediction_envelope: float = 0.0
    """Rises at once, and is released slowly."""
    cross_power: float = 0.0
    """Of the output with the prediction."""

    def update(self, hop: HopPowers, smoothing: float, release: float) -> None:
        self.input += smoothing * (hop.input - self.input)
        self.peak_input = max(self.peak_input, self.input)
        self.prediction += smoothing * (hop.prediction - self.prediction)
        self.prediction_envelope = max(hop.prediction, self.prediction_envelope * (1 - release))
        cross_power = (hop.output + hop.prediction - hop.error) / 2
        self.cross_power += smoothing * (cross_power - self.cross_power)

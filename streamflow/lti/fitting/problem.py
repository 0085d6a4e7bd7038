"""Regularised least squares for an FIR on one record, and the criterion that compares filters of different lengths."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.bands import on_grid
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.fir import FirFit, NormalEquations
from streamflow.lti.fitting.record import Record, Timing, filtered, section

# A fit ends when a few iterations gain less than this share of the residual.
COARSE = 5e-3  # 0.02 dB: enough to compare lengths
FINE = 5e-4  # for a result
_OF_VARIANCE = 0.05  # or less than this share of the error that noise leaves in the taps anyhow

PRIOR_SHARE = 0.03  # of the energy behind the last estimate: enough to hold what this record does not excite
_LEAST_RIDGE = 1e-11  # of the input's energy: just above the rounding of the FFT products
_MOST_TAPS_PER_FRAME = 0.45  # the length penalty stops growing here, short of its pole at 1
# Real noise is uneven, and so easier to fit than white noise. These empirical margins are added to the penalty.
_LINEAR_MARGIN = 0.5  # times the taps a frame
_QUADRATIC_MARGIN = 6  # times their square, which tells only when data is scarce


class FirProblem:
    """One timing and one set of weights, for which filters of up to `longest` taps can be fitted."""

    def __init__(
        self, record: Record, timing: Timing, weights: Array, longest: int, prior: Estimate | None, tolerance: float
    ) -> None:
        self.record = record
        self.timing = timing
        self.weights = weights
        self.longest = longest
        self.prior = prior
        self.tolerance = tolerance
        self.inputs = record.aligned(timing, longest)
        self.equations = NormalEquations(self.inputs, record.outputs, weights, longest)
        self.frames = float(weights.sum())

    def variant(self, timing: Timing, weights: Array, longest: int) -> "FirProblem":
        return FirProblem(self.record, timing, weights, longest, self.prior, self.tolerance)

    @property
    def has_signal(self) -> bool:
        return self.equations.input_energy > 0 and self.equations.output_energy > 0

    def taps_of(self, estimate: Estimate, length: int) -> Array:
        """Taps that were found with another bulk delay, on this one's time axis."""
        shift = round(self.timing.at(self.record.stop) - estimate.timing.at(self.record.stop))
        return section(estimate.taps, shift, shift + length)

    def fit(
        self,
        length: int,
        start: Array,
        residual: float,
        convergence: float = FINE,
        skip: int = 0,
        needed: float = np.inf,
    ) -> FirFit:
        """From the taps `start`, which leave about this `residual`. See `NormalEquations.solve` for the rest."""
        equations, prior = self.equations, self.prior
        start = section(start, 0, length)
        # The noise's power over the variance that a tap would have, were the gain spread evenly.
        ridge = residual / self.frames * length * equations.input_energy / equations.output_energy
        regularisation = np.full(2, max(ridge, _LEAST_RIDGE * equations.input_energy))
        prior_taps = np.zeros_like(start)
        if prior is not None:
            prior_taps = self.taps_of(prior, length)
            # By a smooth spectrum, the prior would claim to know what lies between the notes and below the bass.
            energy, noise = prior.finest_energy, prior.input_energy / prior.information
            colour = on_grid(np.maximum(noise / noise.mean(), 1), len(energy))  # rumble needs a firmer hold
            regularisation = regularisation[0] * colour + PRIOR_SHARE * energy
        convergence = max(convergence, _OF_VARIANCE * start[:, 0].size / self.frames)
        return equations.solve(start, prior_taps, regularisation, convergence, self.tolerance, skip, needed)

    def length_penalty(self, length: int) -> float:
        """A factor on the residual: 1 / (1 - taps / frames) undoes what fitting white noise takes off it."""
        taps_per_frame = min(_MOST_TAPS_PER_FRAME, length * self.inputs.shape[1] / self.frames)
        margin = 1 + _LINEAR_MARGIN * taps_per_frame + _QUADRATIC_MARGIN * taps_per_frame**2
        return margin / (1 - taps_per_frame)

    def predicted(self, fit: FirFit) -> Array:
        return filtered(self.inputs[self.longest + 1 - len(fit.taps) :], fit.taps)

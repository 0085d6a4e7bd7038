"""How well a fit is known: the noise that it leaves, and the information that it rests on."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.fourier import size_for
from streamflow.lti.bands import on_grid
from streamflow.lti.fitting import spectra
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.fir import ROUNDING, FirFit
from streamflow.lti.fitting.offsets import significant_mean
from streamflow.lti.fitting.problem import PRIOR_SHARE, FirProblem
from streamflow.lti.fitting.record import kept

_NOISE_SEGMENTS = 96  # of the residual: plenty for a smooth spectrum, and in 12 s one for each syllable
_NOISE_LAGS = 256  # of its autocorrelation: the noise's colour matters, not its lines
_SEGMENT = 512  # frames over which a level is taken: shorter than a note
_MOST_TAPS_PER_FRAME = 0.5  # bounds the correction of the in-sample residual at a factor of 2
_MORE_ENERGY = 1.3  # times that behind the prior: clearly more data, not just another stretch of the song
_OFFSET_LEFT = 0.05  # of the residual's power (0.2 dB): a mean that is worth a second fit
_FEWEST_RESOLVED_LAGS = 4096  # even for a short filter: 10 Hz at audio rates, which sets the bass apart from 0 Hz


def with_precision(problem: FirProblem, fit: FirFit, residual: Array) -> tuple[Estimate, Array]:
    """The fit as an estimate, and the finely resolved information behind its taps. `residual` is what it leaves."""
    frames, outputs, prior = problem.frames, fit.taps.shape[1], problem.prior
    correlation = problem.equations.correlation
    output_power = problem.equations.output_energy / frames
    overfit = 1 / (1 - min(_MOST_TAPS_PER_FRAME, fit.taps[:, 0].size / frames))
    bins = size_for(min(len(correlation), max(_FEWEST_RESOLVED_LAGS, 2 * len(fit.taps)))) + 1
    energy = spectra.energy_spectrum(correlation)
    resolved = spectra.energy_spectrum(correlation, bins)
    noise_power = fit.residual * overfit / frames
    noise_density = (noise_power * _colour(residual, problem.weights) + ROUNDING * output_power) / outputs
    information, behind_taps = energy / noise_density, resolved
    ratio = min(noise_power / output_power, 1.0)
    offset = significant_mean(kept(residual, problem.weights == 1), _OFFSET_LEFT) * (ratio > problem.tolerance)
    if prior is not None:  # what was known stands, except where this record has more to say
        better_excited = energy > _MORE_ENERGY * prior.input_energy
        information = np.where(better_excited, information, np.maximum(information, prior.information))
        if not energy.sum() > _MORE_ENERGY * prior.input_energy.sum():
            ratio = min(ratio, prior.least_error_ratio)
        energy = np.maximum(energy, prior.input_energy)
        earlier = on_grid(prior.finest_energy, bins)
        if len(prior.finest_energy) < bins:  # it would fill the gaps that this spectrum shows
            earlier = np.where(on_grid(better_excited, bins) > 0.5, 0.0, earlier)
        # The fit is a weighted mean of this record's answer and the prior's, and has the variance of such a mean.
        behind_taps = (resolved + PRIOR_SHARE * earlier) ** 2 / (resolved + PRIOR_SHARE**2 * earlier)
        resolved = np.maximum(resolved, earlier)
    estimate = Estimate(
        problem.timing, fit.taps, energy, information, noise_power, output_power, frames, ratio, offset, resolved
    )
    return estimate, behind_taps / on_grid(noise_density, bins)


def variance_inflation(problem: FirProblem, residual: Array) -> float:
    """The variance of a tap against what steady noise would give it: more if the noise is loud when the input is."""
    count = len(residual) // _SEGMENT
    if count < 2:
        return 1.0
    weights = problem.weights[_SEGMENT // 2 :: _SEGMENT][:count]
    segments = (x[: count * _SEGMENT].reshape(count, -1) for x in (residual, problem.inputs[problem.longest :]))
    noise, signal = (weights * np.vecdot(x, x) for x in segments)
    return max(1.0, float(weights.sum() * (noise @ signal) / (noise.sum() * signal.sum() + 1e-300)))


def _colour(residual: Array, weights: Array) -> Array:
    """The smooth spectrum of the weighted residual, with a mean of 1, from segments all over the usable frames."""
    usable, frames = np.flatnonzero(weights > 0), 4 * _NOISE_LAGS
    if len(usable) > _NOISE_SEGMENTS * frames:
        starts = np.linspace(0, len(usable) - frames, _NOISE_SEGMENTS).astype(int)
        usable = np.lib.stride_tricks.sliding_window_view(usable, frames)[starts]
        gain = np.sqrt(weights.take(usable)) * np.hanning(frames)
    else:
        gain = np.sqrt(weights[usable])
    lags = spectra.autocorrelation(residual.take(usable.ravel(), axis=0) * gain.reshape(-1, 1), _NOISE_LAGS)
    spectrum = spectra.energy_spectrum(lags)
    return spectrum / (spectrum.mean() + 1e-300)

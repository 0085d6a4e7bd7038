"""How many taps a response is given: more for as long as they pay, and then only those that stand out of the noise."""

from dataclasses import replace

from streamflow.kernels.fourier import size_for
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.fir import FirFit
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.problem import COARSE, FirProblem

_FIRST_LENGTH = 256  # taps: a shorter fit is no quicker
_SHORT = 1024  # taps: such fits are cheap, and their length is quadrupled, not doubled
_NEGLIGIBLE = 0.1  # of the tolerance: a residual that leaves room for the error of a smaller model
_LONGER_GAIN = 0.998  # of the penalised residual: what a longer filter must get under, given the coarse convergence
_SCARCE = 4  # frames a tap: a fit with fewer was as long as its data allowed
_SPARE = 1 / 8  # of the known taps: a decay of 50 dB then has room for 6 dB more
_LEAST_SPARE = 1 / 16  # of them, where more would double the size of the transforms
_EMPTY_END = 1 / 32  # of the fitted taps: so many that hold only noise are no chance dip of a decay
_MORE_NOISE = 1.5  # times the prior's (2 dB): more than steady noise varies by
_CUT_LOSS = 1.1  # times the penalised residual (0.4 dB): more than a tail of coloured noise can feign


def first_length(known: int, prior: Estimate | None) -> int:
    """For a response of which this many taps are known, with room for the tail that more data brings out."""
    if prior is None:
        return max(_FIRST_LENGTH, known)
    if not prior.ends_in_noise:
        was_scarce = prior.frames < _SCARCE * prior.taps[:, 0].size
        return max(_FIRST_LENGTH, known + (known if was_scarce else known // 2))
    return max(_FIRST_LENGTH, min(int((1 + _SPARE) * known), size_for(int((1 + _LEAST_SPARE) * known))))


def lengthened(problem: FirProblem, fit: FirFit, longest: int) -> tuple[FirProblem, FirFit]:
    """Try longer filters for as long as they pay."""
    negligible = _NEGLIGIBLE * problem.tolerance * problem.equations.output_energy
    while len(fit.taps) < longest and fit.residual > negligible:
        length = min(longest, len(fit.taps) * (4 if len(fit.taps) < _SHORT else 2))
        if length > problem.longest:
            problem = problem.variant(problem.timing, problem.weights, min(longest, size_for(2 * length)))
        needed = _LONGER_GAIN * fit.residual * problem.length_penalty(len(fit.taps)) / problem.length_penalty(length)
        longer = problem.fit(length, fit.taps, fit.residual, COARSE, needed=needed)
        if longer.residual > needed:
            break
        fit = longer
    return problem, fit


def has_room(fit: FirFit, span: tuple[int, int]) -> bool:
    """Whether a response with this span of significant taps ends before the fit does."""
    return span[1] < (1 - _EMPTY_END) * len(fit.taps)


def is_noisier(estimate: Estimate, prior: Estimate) -> bool:
    """Whether a disturbance has come since the prior, or an echo that the taps do not reach."""
    return estimate.noise_power > _MORE_NOISE * prior.noise_power


def trimmed(problem: FirProblem, fit: FirFit, estimate: Estimate, span: tuple[int, int], limits: Limits) -> Estimate:
    """The estimate with only the taps within `span`, which are fitted once more."""
    (first, end), prior, length = span, problem.prior, len(fit.taps)
    delay = problem.timing.at(problem.record.stop)
    if prior is not None and is_noisier(estimate, prior) and estimate.error_ratio > _MORE_NOISE * prior.error_ratio:
        onset = round(prior.timing.at(problem.record.stop) - delay)  # what stood out of less noise is still there
        first, end = max(0, min(first, onset)), min(length, max(end, onset + len(prior.taps)))
    first = min(first, max(0, (limits.max_delay if limits.delay is None else limits.delay) - int(delay)))
    # While the filter is too short, the residual is the rest of the response, and the ends do not stand out of that.
    allowed = _CUT_LOSS * fit.residual * problem.length_penalty(length)
    negligible = limits.tolerance * problem.equations.output_energy
    for skip, stop in dict.fromkeys([(first, end), (first, length), (0, length)]):
        cut = problem.fit(stop, fit.taps, fit.residual, skip=skip)
        if (cut.residual - negligible) * problem.length_penalty(stop - skip) <= allowed:
            break
    timing, ends_in_noise = problem.timing.skipping(skip), has_room(fit, (skip, stop))
    return replace(estimate, timing=timing, taps=cut.taps[skip:], ends_in_noise=ends_in_noise)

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
_SPARE = 1 / 8  # of the known taps: a decay of 50 dB then has room for 6 dB more
_LEAST_SPARE = 1 / 16  # of them, where more would double the size of the transforms
_EMPTY_END = 1 / 32  # of the fitted taps: so many that hold only noise are no chance dip of a decay
_CUT_LOSS = 1.1  # times the penalised residual (0.4 dB): more than a tail of coloured noise can feign


def first_length(known: int, prior: Estimate | None) -> int:
    """For a response of which this many taps are known, with room for the tail that more data brings out."""
    if prior is None:
        return max(_FIRST_LENGTH, known)
    if not prior.ends_in_noise:
        return max(_FIRST_LENGTH, 2 * known)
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


def trimmed(problem: FirProblem, fit: FirFit, estimate: Estimate, span: tuple[int, int], limits: Limits) -> Estimate:
    """The estimate with only the taps within `span`, which are fitted once more."""
    first, end = span
    latest = limits.max_delay if limits.delay is None else limits.delay
    first = min(first, max(0, latest - int(problem.timing.at(problem.record.stop))))
    cut, ends_in_noise = problem.fit(end, fit.taps, fit.residual, skip=first), has_room(fit, span)
    # While the filter is too short, the residual is the rest of the response, and a tail does not stand out of that.
    allowed = _CUT_LOSS * fit.residual * problem.length_penalty(len(fit.taps)) / problem.length_penalty(end)
    if end < len(fit.taps) and cut.residual > allowed + limits.tolerance * problem.equations.output_energy:
        cut, ends_in_noise = problem.fit(len(fit.taps), fit.taps, fit.residual, skip=first), False
    return replace(estimate, timing=problem.timing.skipping(first), taps=cut.taps[first:], ends_in_noise=ends_in_noise)

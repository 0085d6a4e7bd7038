"""How many taps a response is given: more for as long as they pay, and then only those that stand out of the noise."""

from dataclasses import replace

from streamflow.kernels.fourier import size_for
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.fir import FirFit
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.problem import COARSE, FirProblem
from streamflow.lti.fitting.span import Span

_FIRST_LENGTH = 256  # taps: a shorter fit is no quicker
_SHORT = 1024  # taps: such fits are cheap, and their length is quadrupled, not doubled
_NEGLIGIBLE = 0.1  # of the tolerance: a residual that leaves room for the error of a smaller model
_LONGER_GAIN = 0.998  # of the penalised residual: what a longer filter must get under, given the coarse convergence
_SCARCE = 4  # frames a tap: a fit with fewer was as long as its data allowed
_SPARE = 1 / 8  # of the known taps: a decay of 50 dB then has room for 6 dB more
_LEAST_SPARE = 1 / 16  # of them, where more would double the size of the transforms
_EMPTY_END = 1 / 32  # of the fitted taps: so many that hold only noise are no chance dip of a decay
_MORE_NOISE = 1.5  # times the prior's (2 dB): more than steady noise varies by
_DISTURBED = 2.0  # times the least error that the prior rests on (3 dB): such a record hides known taps
_FLOOR_SHOWS_S = 3  # of data; with less, too few notes have sounded to tell a tail from a floor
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


def has_room(fit: FirFit, end: int) -> bool:
    """Whether a response with this many taps ends before the fit does."""
    return end < (1 - _EMPTY_END) * len(fit.taps)


def is_noisier(estimate: Estimate, prior: Estimate) -> bool:
    """Whether a disturbance has come since the prior, or an echo that the taps do not reach."""
    return estimate.noise_power > _MORE_NOISE * prior.noise_power


def trimmed(problem: FirProblem, fit: FirFit, estimate: Estimate, span: Span, limits: Limits) -> Estimate:
    """The estimate with only the taps within `span`, which are fitted once more."""
    delay = problem.timing.at(problem.record.stop)
    if problem.prior is not None and _is_disturbed(estimate, problem.prior):
        span = _widened(
            span, round(problem.prior.timing.at(problem.record.stop) - delay), len(problem.prior.taps), len(fit.taps)
        )
    latest = limits.max_delay if limits.delay is None else limits.delay
    first, cut = _cut(problem, fit, span._replace(first=min(span.first, max(0, latest - int(delay)))), limits)
    timing, ends_in_noise = problem.timing.skipping(first), has_room(fit, len(cut.taps))
    return replace(estimate, timing=timing, taps=cut.taps[first:], ends_in_noise=ends_in_noise)


def _is_disturbed(estimate: Estimate, prior: Estimate) -> bool:
    return estimate.error_ratio > _DISTURBED * prior.least_error_ratio


def _widened(span: Span, first: int, taps: int, length: int) -> Span:
    """To hold these taps too: what stood out of less noise is still there."""
    ends = (min(length, max(end, first + taps)) for end in (span.end, span.floor_start))
    return Span(max(0, min(span.first, first)), *ends)


def _cut(problem: FirProblem, fit: FirFit, span: Span, limits: Limits) -> tuple[int, FirFit]:
    """The shortest fit that holds up, and the number of taps that it skips."""
    (first, end, floor_start), length = span, len(fit.taps)
    penalised = fit.residual * problem.length_penalty(length)
    # Noise that comes and goes with the signal leaves a floor that stands out of steady noise, but does not pay.
    if first < floor_start < (1 - _EMPTY_END) * end and problem.frames > _FLOOR_SHOWS_S * limits.rate:
        needed = penalised / problem.length_penalty(floor_start)
        cut = problem.fit(floor_start, fit.taps, fit.residual, skip=first, needed=needed)
        if cut.residual <= needed:
            return first, cut
    # While the filter is too short, the residual is the rest of the response, and the ends do not stand out of that.
    negligible = limits.tolerance * problem.equations.output_energy
    for skip, stop in dict.fromkeys([(first, end), (first, length), (0, length)]):
        cut = problem.fit(stop, fit.taps, fit.residual, skip=skip)
        if (cut.residual - negligible) * problem.length_penalty(stop - skip) <= _CUT_LOSS * penalised:
            break
    return skip, cut

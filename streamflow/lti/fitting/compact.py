"""From an estimated FIR to the smallest TIB model that is as good, judged where the input had energy."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.kernels.tib import run_states, solve_stein
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.record import convolved, section
from streamflow.lti.fitting.span import weighted_by
from streamflow.lti.reduction.hankel_svd import hankel_svd
from streamflow.lti.reduction.hybrid import basis_from_singular_vectors
from streamflow.lti.tib.basis import TibBasis

_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)
_BOUND_ROWS = 320  # of the Hankel matrix behind `fewest_states`: well above the orders searched, and still quick
# Times the bound: less than the error that the search leaves, on loudspeakers as on rooms. The bound grows looser as
# the order takes up more of the rows, so the first figure is for low orders and the second for high ones.
_BOUND_SLACK = 3.0, 8.0
_WEIGHT_POWER = 0.7  # under 1, as the Hankel norm favours the narrow peaks of the bass already
_VARIANCE_MARGIN = 1.3  # times the error that white noise would give the FIR, as real noise is uneven
_NEGLIGIBLE = 0.1  # of the tolerance: an excess that no higher order needs to improve on
_NOISE_ALLOWANCE = 0.03  # of the noise (0.1 dB): what a TIB model may add to it
_AS_GOOD = 1.25  # times the excess of the highest order (1 dB)
_CHEAP_ORDER = 32  # above it the search steps down by quarters, not halves, as the answer is mostly near the top


@dataclass(frozen=True)
class TibFit:
    basis: TibBasis
    coefficients: Array
    """(outputs, order + inputs): `[C D]`."""
    gram: Array
    """Of the states and the input, under the estimate's input energy."""
    excess: float
    """The output power in a frame by which it differs from the FIR."""


def regressors(basis: TibBasis, inputs: Array) -> Array:
    """(frames, order + inputs): the states from rest, beside the inputs."""
    rows = np.empty((len(inputs), basis.order + basis.inputs))
    run_states(basis.sections, np.zeros(2 * len(basis.sections) + 2 * basis.inputs), inputs, rows)
    return rows


class _Probe:
    """A pulse with the input's energy spectrum, and the FIR's response: a short record as telling as the whole."""

    def __init__(self, estimate: Estimate) -> None:
        self.frames = estimate.frames
        padding = len(estimate.input_energy)
        self.pulse = weighted_by(np.eye(padding, 1)[:, :, None], estimate.input_energy)[:, 0, 0]
        self.response = convolved(estimate.taps, self.pulse[:, None, None])

    def fit(self, basis: TibBasis) -> TibFit:
        (length, p, m), size = self.response.shape, basis.order + basis.inputs
        gram, cross, runs = np.zeros((size, size)), np.zeros((size, p)), []
        for i in range(m):
            rows = regressors(basis, np.outer(section(self.pulse, 0, length + 1), np.eye(m)[i]))
            gram += rows[:-1].T @ rows[:-1]
            cross += rows[:-1].T @ self.response[:, :, i]
            runs.append(rows)
        ringing = _ringing(basis, np.array([rows[-1, : basis.order] for rows in runs]))
        gram += ringing
        ridge = 1e-14 * np.trace(gram) * np.eye(size)
        coefficients = linalg.cho_solve(linalg.cho_factor(gram + ridge), cross)
        excess = sum(np.sum((rows[:-1] @ coefficients - self.response[:, :, i]) ** 2) for i, rows in enumerate(runs))
        excess += np.vdot(coefficients, ringing @ coefficients)
        return TibFit(basis, np.ascontiguousarray(coefficients.T), gram, float(excess) / self.frames)


def _ringing(basis: TibBasis, states: Array) -> Array:
    """What the regressors add to their Gram matrix as they die away from these states."""
    n, odd = basis.order, basis.order % 2
    gram = solve_stein(np.pad(basis.a, (0, odd)), 1.0, np.pad(states.T @ states, (0, odd)))
    return np.pad(gram[:n, :n], (0, basis.inputs))


def fit_on_basis(estimate: Estimate, basis: TibBasis) -> TibFit:
    """The coefficients that come nearest to the FIR, weighted by the input's energy."""
    return _Probe(estimate).fit(basis)


def _estimation_variance(estimate: Estimate) -> float:
    """The power in a frame by which noise has moved the FIR, and which no model should match."""
    return (
        _VARIANCE_MARGIN
        * estimate.least_error_ratio
        * estimate.output_power
        * estimate.taps[:, 0].size
        / estimate.frames
    )


def _negligible_excess(estimate: Estimate, tolerance: float) -> float:
    return _estimation_variance(estimate) + _NEGLIGIBLE * tolerance * estimate.output_power


def _acceptable_excess(estimate: Estimate, tolerance: float) -> float:
    return (
        _estimation_variance(estimate)
        + (_NOISE_ALLOWANCE * estimate.least_error_ratio + tolerance) * estimate.output_power
    )


def refitted_tib(estimate: Estimate, tolerance: float, basis: TibBasis) -> TibFit | None:
    """The fit on poles that were found earlier, if they are still as good as the FIR."""
    fit = fit_on_basis(estimate, basis)
    return fit if fit.excess <= _negligible_excess(estimate, tolerance) else None


def fewest_states(estimate: Estimate, tolerance: float) -> int:
    """An order below which `smallest_tib` would find nothing, at a small part of that search's cost.

    Every k-th tap of a system of order n has order n or less too. So the singular values of a small Hankel matrix of
    such taps, beyond the first n, bound the error of any model of that order from below.
    """
    weighted = weighted_by(estimate.taps[::-1], estimate.input_energy)[::-1].reshape(len(estimate.taps), -1)
    path = weighted[1:, np.argmax(np.sum(weighted**2, axis=0))]
    rows = min(_BOUND_ROWS, len(path) // 2)
    if not rows:
        return 0
    stride = len(path) // (2 * rows)
    taps = path[::stride][: 2 * rows - 1]
    powers = np.sort(linalg.eigvalsh(linalg.hankel(taps[:rows], taps[rows - 1 :]), driver="evd") ** 2)
    errors = np.cumsum(powers) * stride / rows / estimate.frames  # a tap stands for `stride`, and is in up to `rows`
    slack = np.minimum(_BOUND_SLACK[0] * (rows / np.arange(1, rows + 1)) ** 2, _BOUND_SLACK[1])
    return int(np.count_nonzero(slack * errors > _acceptable_excess(estimate, tolerance)))


def smallest_tib(estimate: Estimate, tolerance: float, max_order: int, required: bool) -> TibFit | None:
    """The lowest order that is about as good as any up to `max_order`.

    Unless one is `required`, None if even that order misses the FIR by more than the FIR's noise and the tolerance.
    """
    # Weighted backwards in time, the response keeps its poles and gains no others.
    weighted = weighted_by(estimate.taps[::-1], estimate.input_energy**_WEIGHT_POWER)[::-1]
    inputs = estimate.taps.shape[2]
    values, vectors = hankel_svd(weighted, max_order + 1, accuracy=0.1 if required else 0.3)
    top = min(max_order, len(values))
    probe = _Probe(estimate)
    orders = [order for order in _ORDERS if order < top] + [top]

    def fit_at(index: int) -> TibFit:
        return probe.fit(basis_from_singular_vectors(vectors, orders[index], inputs))

    best = fit_at(len(orders) - 1)
    if best.excess > _acceptable_excess(estimate, tolerance):
        return best if required else None
    allowed = max(_negligible_excess(estimate, tolerance), _AS_GOOD * best.excess)
    too_low, enough = -1, len(orders) - 1
    while enough - too_low > 1:
        if orders[enough] > _CHEAP_ORDER:
            middle = max(too_low + 1, (too_low + 3 * enough) // 4)
        else:
            middle = (too_low + enough) // 2
        fit = fit_at(middle)
        if fit.excess <= allowed:
            best, enough = fit, middle
        else:
            too_low = middle
    return best

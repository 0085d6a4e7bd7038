"""Adaptive output matrices on a fixed TIB basis: exponentially weighted least squares, or normalised LMS."""

import math

import numpy as np
from scipy.linalg import lapack

from streamflow.arrays import Array, frozen_array
from streamflow.kernels.least_squares import add_priors, fold_hop, in_lanes, out_of_lanes, run_skewed, stein_right_side
from streamflow.kernels.simd import LANES, aligned_zeros
from streamflow.kernels.tib import predict_rows, run_states, solve_stein
from streamflow.lti.channel import replace_unchecked
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib import TibBasis
from streamflow.storable import storable

_RIDGE = 1e-13  # of the Gram matrix's trace: its rounding
_FIRST_SOLVES, _RAREST_SOLVES = 8, 32  # apart, in hops of up to 512 frames
_LONGEST_WARM_UP = 1 << 16


@storable("direct_sums")
class DirectSums:
    """The weighted sums of least squares, from the regressors themselves. O(n^2) a frame, for any basis."""

    def __init__(self, basis: TibBasis, outputs: int, weights: Array) -> None:
        size = basis.order + basis.inputs
        self.basis, self.weights = basis, weights
        self.state, self.rows = np.zeros(2 * (len(basis.sections) + basis.inputs)), np.zeros((len(weights), size))
        self.gram, self.cross = np.zeros((size, size)), np.zeros((size, outputs))
        self.coefficients, self.step, self.floor = aligned_zeros(outputs, size), 0.0, 0.0

    def use(self, coefficients: Array) -> None:
        self.coefficients[:] = coefficients

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        rows = self.rows[phase : phase + len(inputs)]
        run_states(self.basis.sections, self.state, inputs, rows)
        predict_rows(rows, self.coefficients, outputs, self.step, self.floor, out)

    def keep_hop(self, inputs: Array, outputs: Array, decay: float) -> None:
        root = np.sqrt(self.weights)[:, None]
        rows = self.rows * root
        self.gram = decay * self.gram + rows.T @ rows
        self.cross = decay * self.cross + rows.T @ (outputs * root)

    def drop_hop(self) -> None:
        return None

    def equations(self) -> tuple[Array, Array]:
        return self.gram, self.cross


@storable("running_sums")
class RunningSums:
    """The same for one input at O(n) a frame: only the states times the input and the outputs are summed.

    With weights w, states z, `r = sum w z u` and `s = sum w u^2`, the Gram matrix R of the states solves

        forget R - A R A' = A r B' + B r' A' + s B B' - edges.

    `edges` has `w z z'` for the state after each stretch that was learned from, less that for the state before it.
    """

    def __init__(self, basis: TibBasis, outputs: int, weights: Array) -> None:
        self.order, self.weights, self.forget = basis.order, weights, float(weights[-2])
        self.sections = in_lanes(basis.sections.reshape(-1, 9))
        self.a, self.b = np.pad(basis.a, (0, basis.order % 2)), np.pad(basis.b[:, 0], (0, basis.order % 2))
        self.state, self.state_before = np.zeros((2, len(self.sections), 2, LANES))
        self.hop_sums, self.sums = np.zeros((2, 1 + outputs, *self.state.shape))
        self.input_sums = np.zeros(1 + outputs)
        self.edges, self.edge_scale, self.in_stretch = np.zeros_like(self.a), 1.0, False
        self.work = np.zeros((4, len(weights) + 2 * LANES))
        self.taps, self.direct = np.zeros((outputs, *self.state.shape)), np.zeros(outputs)
        self.places = out_of_lanes(np.arange(self.state.size).reshape(self.state.shape), len(self.a))
        """Where each state lies among the lanes."""

    def use(self, coefficients: Array) -> None:
        self.taps.reshape(len(self.taps), -1)[:, self.places[: self.order]] = coefficients[:, :-1]
        self.direct[:] = coefficients[:, -1]

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        weights, sums = self.weights[phase:], self.hop_sums
        run_skewed(self.sections, self.state, self.taps, self.direct, inputs, outputs, weights, sums, self.work, out)

    def _add_edge(self, weight: float) -> None:
        z = self.state_before.take(self.places)
        self.edges, self.edge_scale = self.edge_scale * self.edges + weight * np.outer(z, z), 1.0

    def keep_hop(self, inputs: Array, outputs: Array, decay: float) -> None:
        self.edge_scale *= decay
        if not self.in_stretch:
            self._add_edge(-decay)
        self.in_stretch = True
        fold_hop(self.sums, self.hop_sums, self.input_sums, decay, self.weights, inputs, outputs)
        self.state_before[:] = self.state

    def drop_hop(self) -> None:
        if self.in_stretch:
            self._add_edge(1.0)
        self.in_stretch = False
        self.hop_sums[:] = 0
        self.state_before[:] = self.state

    def equations(self) -> tuple[Array, Array]:
        """Valid just after `keep_hop`."""
        n, right = self.order, np.empty_like(self.a)
        sums, z = self.sums.reshape(len(self.sums), -1).take(self.places, axis=1), self.state.take(self.places)
        stein_right_side(self.a, self.b, sums[0], self.input_sums[0], z, self.edges, self.edge_scale, right)
        gram, cross = np.empty((n + 1, n + 1)), np.empty((n + 1, len(self.direct)))
        gram[:n, :n] = solve_stein(self.a, self.forget, right)[:n, :n]
        gram[n, :n] = gram[:n, n] = sums[0, :n]
        gram[n, n], cross[:n], cross[n] = self.input_sums[0], sums[1:, :n].T, self.input_sums[1:]
        return gram, cross


class _AdaptiveTib:
    basis: TibBasis
    sums: DirectSums | RunningSums
    coefficients: Array

    def __init__(self, basis: TibBasis, coefficients: Array, hop: int, memory: float) -> None:
        self.basis, self.coefficients, self.hop, self.hops = basis, coefficients.copy(), hop, 0
        self.first = StateSpace(basis.a, basis.b, coefficients[:, : basis.order], coefficients[:, basis.order :])
        self.update_every = max(1, round(min(memory / 16, _FIRST_SOLVES * min(hop, 512)) / hop))
        self.slowest = float(np.abs(basis.poles).max(initial=0))
        ringing = basis.order - 14 / math.log(min(max(self.slowest, 0.1), 1 - 1e-9))
        self.reach = hop * math.ceil(min(ringing, _LONGEST_WARM_UP) / hop)

    def warm(self, inputs: Array) -> None:
        """Take up as if `inputs`, `reach` frames of them, had just passed."""
        silence, out = np.zeros((2, self.hop, len(self.coefficients)))
        for start in range(0, len(inputs), self.hop):
            self.sums.predict(inputs[start : start + self.hop], silence, 0, out)
        self.sums.drop_hop()
        self.sums.use(self.coefficients)

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        self.sums.predict(inputs, outputs, phase, out)

    def system(self) -> StateSpace:
        n, both = self.basis.order, frozen_array(self.coefficients, "the model")
        return replace_unchecked(self.first, c=both[:, :n].copy(), d=both[:, n:].copy())


@storable("least_squares_tib")
class LeastSquaresTib(_AdaptiveTib):
    """Starts from `coefficients`, which are as well known as the Gram matrix `known` says, and forgets that too.

    Once a memory, the solution becomes an anchor, held with `regularisation` times the long-term Gram matrix. That
    keeps whatever the input has stopped exciting. With 0 the least-squares solution is exact.
    """

    def __init__(
        self, basis: TibBasis, coefficients: Array, hop: int, memory: float, known: Array | None, regularisation: float
    ) -> None:
        super().__init__(basis, coefficients, hop, memory)
        forget, size = math.exp(-1 / memory), coefficients.shape[1]
        slow_forgetting = basis.inputs == 1 and basis.order > 0 and self.slowest**2 < forget**2
        weights = forget ** np.arange(hop - 1.0, -1, -1)
        self.sums = (RunningSums if slow_forgetting else DirectSums)(basis, len(coefficients), weights)
        self.sums.use(coefficients)
        self.decay, self.hops_a_memory, self.regularisation = (
            forget**hop,
            max(1, int(min(memory / hop, 1e9))),
            regularisation,
        )
        self.next_solve, self.next_anchor = self.update_every, self.hops_a_memory
        self.anchor, self.anchors = coefficients.T.copy(), 0 if known is None else 1
        self.known = np.zeros((size, size)) if known is None else np.array(known, order="C")
        self.lasting = self.known.copy()

    def end_hop(self, inputs: Array, outputs: Array, errors: Array, learn: bool) -> bool:
        """Learn from the hop or pass it over. True when the coefficients have changed."""
        if not learn:
            self.sums.drop_hop()
            return False
        self.sums.keep_hop(inputs, outputs, self.decay)
        self.hops += 1
        if self.hops < self.next_solve:
            return False
        # The more data lies behind the solution, the less a hop moves it, so solves grow rarer up to a point.
        self.next_solve += max(
            self.update_every,
            min(self.hops_a_memory // 16, self.hops // 16, _RAREST_SOLVES * min(self.hop, 512) // self.hop),
        )
        return self._solve()

    def _solve(self) -> bool:
        gram, cross = self.sums.equations()
        matrix = add_priors(gram, self.known, self.decay**self.hops, self.lasting, self.regularisation, _RIDGE)
        _, change, failed = lapack.dposv(matrix.T, cross - gram.dot(self.anchor), lower=True, overwrite_a=True)
        if failed:
            return False
        self.coefficients = (self.anchor + change).T
        self.sums.use(self.coefficients)
        if self.hops >= self.next_anchor:
            self.next_anchor += self.hops_a_memory
            self.anchor, self.anchors = self.anchor + change, self.anchors + 1
            self.lasting += (gram - self.lasting) / self.anchors
        return True


@storable("nlms_tib")
class NlmsTib(_AdaptiveTib):
    """Moves at every frame and never solves. A hop that is not to be learned from is undone at its end."""

    sums: DirectSums

    def __init__(self, basis: TibBasis, coefficients: Array, hop: int, memory: float, step: float) -> None:
        super().__init__(basis, coefficients, hop, memory)
        self.sums = DirectSums(basis, len(coefficients), np.ones(hop))
        self.sums.use(coefficients)
        self.sums.step = step

    def end_hop(self, inputs: Array, outputs: Array, errors: Array, learn: bool) -> bool:
        if not learn:
            self.sums.use(self.coefficients)
            return False
        self.coefficients, self.hops = self.sums.coefficients.copy(), self.hops + 1
        energy = float(np.vdot(inputs, inputs)) / inputs.size * self.coefficients.shape[1]
        self.sums.floor += (0.01 * energy - self.sums.floor) / min(self.hops, 1000)  # a pause must not make steps huge
        return self.hops % self.update_every == 0

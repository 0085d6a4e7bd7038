"""Adaptive output matrices on a fixed TIB basis: exponentially weighted least squares, or normalised LMS."""

import math

import numpy as np
from scipy.linalg import lapack

from streamflow.arrays import Array, frozen_array
from streamflow.kernels.least_squares import add_priors
from streamflow.lti.channel import replace_unchecked
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import TibBasis
from streamflow.stages.identification.sums import DirectSums, RunningSums
from streamflow.storable import storable

_RIDGE = 1e-13  # of the Gram matrix's trace: its rounding
_FIRST_SOLVES, _RAREST_SOLVES = 8, 32  # apart, in hops of up to 512 frames
_LONGEST_WARM_UP = 1 << 16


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
        running = self.slowest < forget and RunningSums.suits(basis)
        weights = forget ** np.arange(hop - 1.0, -1, -1)
        self.sums = (RunningSums if running else DirectSums)(basis, len(coefficients), weights)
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

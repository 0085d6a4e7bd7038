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
_HOPS_PER_SOLVE = 8  # at first: a solve costs about as much as filtering that many hops
_MOST_HOPS_PER_SOLVE = 32  # later: under a second, so that a slow change is still followed
_LONGEST_COUNTED_HOP = 512  # frames: with longer hops, those two figures shrink to span the same time
_SOLVES_PER_MEMORY = 16  # at least; and a solve is due when the data has grown by one part in as many
_WARM_UP_TIME_CONSTANTS = 14  # of the slowest pole, in which a wrong state falls by 120 dB
_LONGEST_WARM_UP = 1 << 16  # frames: the input that a tracker is sure to keep
_NLMS_REGULARISATION = 0.01  # of the regressors' average energy, so that a pause does not make the steps huge
_NLMS_AVERAGE_HOPS = 1000  # about ten seconds: far longer than a pause


class _AdaptiveTib:
    basis: TibBasis
    sums: DirectSums | RunningSums
    coefficients: Array

    def __init__(self, basis: TibBasis, coefficients: Array, hop: int, memory: float) -> None:
        self.basis = basis
        self.coefficients = coefficients.copy()
        self.hop = hop
        self.hops = 0
        update_frames = min(memory / _SOLVES_PER_MEMORY, _HOPS_PER_SOLVE * min(hop, _LONGEST_COUNTED_HOP))
        self.update_every = max(1, round(update_frames / hop))
        self.rebuild()

    def rebuild(self) -> None:
        basis, n = self.basis, self.basis.order
        self._template = StateSpace(basis.a, basis.b, self.coefficients[:, :n], self.coefficients[:, n:])
        self.spectral_radius = float(np.abs(basis.poles).max(initial=0))
        decay_per_frame = -math.log(min(max(self.spectral_radius, 0.1), 1 - 1e-9))
        ringing = n + _WARM_UP_TIME_CONSTANTS / decay_per_frame
        self.warm_up_frames = self.hop * math.ceil(min(ringing, _LONGEST_WARM_UP) / self.hop)

    def warm(self, inputs: Array) -> None:
        """Take up as if `inputs`, `warm_up_frames` of them, had just passed."""
        silence, out = np.zeros((2, self.hop, len(self.coefficients)))
        for start in range(0, len(inputs), self.hop):
            self.sums.predict(inputs[start : start + self.hop], silence, 0, out)
        self.sums.drop_hop()
        self.sums.use(self.coefficients)

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        self.sums.predict(inputs, outputs, phase, out)

    def system(self) -> StateSpace:
        n, both = self.basis.order, frozen_array(self.coefficients, "the model")
        return replace_unchecked(self._template, c=both[:, :n].copy(), d=both[:, n:].copy())


@storable(
    "least_squares_tib",
    "basis coefficients hop hops update_every sums decay hops_per_memory regularisation next_solve prior_gram "
    "long_term_gram anchor anchors next_anchor",
)
class LeastSquaresTib(_AdaptiveTib):
    """Starts from `coefficients`, which count as data with the Gram matrix `prior_gram`, and forgets that too.

    Once a memory, the solution becomes an anchor, held with `regularisation` times the long-term Gram matrix. That
    keeps whatever the input has stopped exciting. With 0 the least-squares solution is exact.
    """

    def __init__(
        self,
        basis: TibBasis,
        coefficients: Array,
        hop: int,
        memory: float,
        prior_gram: Array | None,
        regularisation: float,
    ) -> None:
        super().__init__(basis, coefficients, hop, memory)
        forget = math.exp(-1 / memory)
        running = self.spectral_radius < forget and RunningSums.suits(basis)
        weights = forget ** np.arange(hop - 1.0, -1, -1)
        self.sums = (RunningSums if running else DirectSums)(basis, len(coefficients), weights)
        self.sums.use(coefficients)
        self.decay = forget**hop
        self.hops_per_memory = max(1, int(min(memory / hop, 1e9)))
        self.regularisation = regularisation
        self.next_solve = self.update_every
        size = coefficients.shape[1]
        self.prior_gram = np.zeros((size, size)) if prior_gram is None else np.array(prior_gram, order="C")
        self.long_term_gram = self.prior_gram.copy()
        """The mean of the Gram matrices at all the anchors."""
        self.anchor = coefficients.T.copy()
        """The coefficients towards which the solution is regularised."""
        self.anchors = 0 if prior_gram is None else 1
        self.next_anchor = self.hops_per_memory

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
        interval = min(self.hops_per_memory, self.hops) // _SOLVES_PER_MEMORY
        longest = _MOST_HOPS_PER_SOLVE * min(self.hop, _LONGEST_COUNTED_HOP) // self.hop
        self.next_solve += max(self.update_every, min(interval, longest))
        return self._solve()

    def _solve(self) -> bool:
        gram, cross = self.sums.equations()
        prior_weight = self.decay**self.hops
        matrix = add_priors(gram, self.prior_gram, prior_weight, self.long_term_gram, self.regularisation, _RIDGE)
        _, change, failed = lapack.dposv(matrix.T, cross - gram.dot(self.anchor), lower=True, overwrite_a=True)
        if failed:
            return False
        self.coefficients = (self.anchor + change).T
        self.sums.use(self.coefficients)
        if self.hops >= self.next_anchor:
            self.next_anchor += self.hops_per_memory
            self.anchor = self.anchor + change
            self.anchors += 1
            self.long_term_gram += (gram - self.long_term_gram) / self.anchors
        return True


@storable("nlms_tib", "basis coefficients hop hops update_every sums")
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
        self.coefficients = self.sums.coefficients.copy()
        self.hops += 1
        energy = float(np.vdot(inputs, inputs)) / inputs.size * self.coefficients.shape[1]
        wanted = _NLMS_REGULARISATION * energy
        self.sums.regularisation += (wanted - self.sums.regularisation) / min(self.hops, _NLMS_AVERAGE_HOPS)
        return self.hops % self.update_every == 0

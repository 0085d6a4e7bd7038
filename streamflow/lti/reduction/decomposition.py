"""One system's strongest states, from which each of the three methods makes models of any order."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.balancing.square_roots import schur_system
from streamflow.lti.reduction import norms
from streamflow.lti.reduction.glover import TOO_SMALL_TO_IMPROVE, hankel_approximant
from streamflow.lti.reduction.hybrid import hybrid_model
from streamflow.lti.reduction.schmidt import schmidt_approximant
from streamflow.lti.reduction.truncation import balanced_realization, gramian_factors, projected_realization, truncated
from streamflow.lti.systems import Fir, StateSpace, System
from streamflow.lti.tib.basis import to_tib

_OPTIMAL = 1.005  # how near the optimum the Hankel-norm approximation of a long response must come
_SCHMIDT_FAILED = 1.05  # short of this, no affordable stand-in is likely to beat the Schmidt vector's approximant
_FEW_STATES = 400  # up to here, Glover's construction on all of a response's states is the quickest route
_MOST_STAND_IN_STATES = 1024
_AT_THE_START = 0.97  # with this share of the error in the first taps, a second SVD can make it four times smaller


class Decomposition:
    """Holds a response, or a state-space system in lower Schur form. A response is decomposed only as far as needed."""

    def __init__(self, source: System) -> None:
        self.source = source
        self.excess: dict[int, float] = {}
        """By order, for the Hankel-norm approximations that missed the optimum: by what share."""
        self._rank = -1
        self._faded: Decomposition | None = None
        self._balanced: tuple[StateSpace, Array] | None = None
        self._observability: Array | None = None
        if isinstance(source, StateSpace):
            factors = gramian_factors(source)
            self._rank, self._observability = source.order, factors[1]
            self._ordered, self.values = self._balanced = balanced_realization(source, source.order, factors)

    @property
    def complete(self) -> bool:
        """Whether `values` holds every Hankel singular value above rounding."""
        return self._rank >= 0 and (self._rank == self.source.order or self._ordered.order < self._rank)

    @property
    def is_long(self) -> bool:
        """Whether the source is a response with too many states for Glover's construction on all of them."""
        return isinstance(self.source, Fir) and self.source.order > _FEW_STATES

    def h2_norm(self) -> float:
        if isinstance(self.source, Fir):
            return norms.length(self.source.taps)
        weighted = self._ordered.c * np.sqrt(self.values[: self._ordered.order])
        return norms.length(np.hstack([weighted, self.source.d]))

    def h2_distance(self, model: StateSpace) -> float:
        return norms.h2_distance(self.source, model, self._observability)

    def balanced(self, order: int) -> StateSpace:
        self._grow(order)
        return to_tib(truncated(self._ordered, self.values, order))[1]

    def hybrid(self, order: int) -> StateSpace:
        """Where an abrupt end has drawn the poles away from the first taps, those of the faded response are tried."""
        model = self._on_own_poles(self.source, order)
        if not (self.is_long and isinstance(self.source, Fir) and self._spent_on_the_end(self.source, model)):
            return model
        if self._faded is None:
            share = np.linspace(2, 0, len(self.source.taps)).clip(max=1)
            self._faded = Decomposition(Fir(self.source.taps * np.sin(np.pi / 2 * share)[:, None, None] ** 2))
        return min(model, self._faded._on_own_poles(self.source, order), key=partial(norms.h2_distance, self.source))

    def _on_own_poles(self, system: System, order: int) -> StateSpace:
        self._grow(order)
        cut = truncated(self._ordered, self.values, order)
        return hybrid_model(system, cut.a, cut.b)

    def _spent_on_the_end(self, response: Fir, model: StateSpace) -> bool:
        """A step of height h after n taps has singular values of about `h n / (pi k)`, which can outrank all others."""
        n, r = len(response.taps), model.order
        if not 0 < r < len(self.values) or 2 * n * norms.length(response.taps[-1]) < np.pi * r * self.values[r]:
            return False
        start = norms.length(response.taps[: n // 50 + 1] - model.impulse_response(n // 50 + 1))
        return start > _AT_THE_START * norms.h2_distance(response, model)

    def hankel(self, order: int) -> StateSpace:
        """Glover's approximant. For a long response that is the approximant of a stand-in, and so has to be measured.

        If it misses the optimum, the Schmidt vector's is tried, and then ever larger stand-ins.
        """
        source = self.source
        best = self.hankel_draft(order)
        if self.complete or not order or self.values[order] < TOO_SMALL_TO_IMPROVE * self.values[0]:
            return best
        error = norms.hankel_distance(source, best)
        worth_growing = _SCHMIDT_FAILED if self._is_vector() else _OPTIMAL
        for share, candidates in ((_OPTIMAL, self._schmidt(order)), (worth_growing, self._grown(order))):
            while error > share * self.values[order] and (model := next(candidates, None)) is not None:
                if (reached := norms.hankel_distance(source, model)) < error:
                    best, error = model, reached
        if error > _OPTIMAL * self.values[order]:
            self.excess[best.order] = error / self.values[order] - 1
        return best

    def hankel_draft(self, order: int) -> StateSpace:
        """Glover's approximant, of a stand-in if the response is long. It is neither measured nor improved."""
        if not self.is_long:
            self._grow(self.source.order)
        elif self._rank < 1.6 * order + 32:  # the slack lets one stand-in serve a search among nearby orders
            self._grow(2 * order + 32)
        return self._glover(order)

    def values_to(self, order: int) -> Array:
        """The Hankel singular values, at least to the first one that this order drops."""
        self._grow(order)
        return self.values

    def _schmidt(self, order: int) -> Iterator[StateSpace]:
        if isinstance(self.source, Fir) and self._is_vector():
            with suppress(InputError):  # rounding left it unstable, or it needs too much memory
                yield to_tib(schmidt_approximant(self.source, order))[1]

    def _grown(self, order: int) -> Iterator[StateSpace]:
        with suppress(InputError):  # too much memory
            while self._rank < _MOST_STAND_IN_STATES and not self.complete:
                self._grow(min(3 * self._rank, _MOST_STAND_IN_STATES), accuracy=10)  # weak states need not converge
                yield self._glover(order)

    def _is_vector(self) -> bool:
        return min(self.source.inputs, self.source.outputs) == 1

    def _glover(self, order: int) -> StateSpace:
        if self._balanced is None:
            self._balanced = balanced_realization(schur_system(self._ordered), self._rank)
        return to_tib(hankel_approximant(*self._balanced, order))[1]

    def _grow(self, rank: int, accuracy: float = 1e-2) -> None:
        rank = min(rank, self.source.order)
        if rank > self._rank and not self.complete and isinstance(self.source, Fir):
            self._ordered, self.values = projected_realization(self.source, rank, accuracy)
            self._rank, self._balanced = rank, None

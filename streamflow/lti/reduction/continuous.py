"""The three methods of reduction in continuous time. Gramians and norms are computed through the bilinear map."""

import numpy as np

from streamflow.lti.balancing.square_roots import schur_system
from streamflow.lti.continuous import centre_frequency, from_bilinear, from_laguerre, to_bilinear, to_laguerre
from streamflow.lti.reduction import norms
from streamflow.lti.reduction.glover import hankel_approximant
from streamflow.lti.reduction.hybrid import hybrid_model
from streamflow.lti.reduction.truncation import balanced_realization
from streamflow.lti.systems import StateSpace


class ContinuousDecomposition:
    """Holds the matrices of a stable continuous-time system. Its models are such matrices too, and have no `d`."""

    def __init__(self, source: StateSpace) -> None:
        self._centre = centre_frequency(source.poles())
        self._bilinear = schur_system(to_bilinear(source, self._centre))
        self._laguerre = schur_system(to_laguerre(source, self._centre))
        self._ordered, self.values = balanced_realization(self._bilinear, source.order)

    def balanced(self, order: int) -> StateSpace:
        """A cut between equal singular values, or among those near rounding, can be unstable: it then moves up."""
        whole = from_bilinear(self._ordered, self._centre)
        r = min(order, whole.order)
        while r and not self._is_stable(whole.a[:r, :r]):
            r -= 1
        return StateSpace(whole.a[:r, :r], whole.b[:r], whole.c[:, :r])

    def _is_stable(self, a: np.ndarray) -> bool:
        poles = np.linalg.eigvals(a)
        return bool(np.all(np.abs(self._centre + poles) < (1 - 1e-13) * np.abs(self._centre - poles)))

    def hybrid(self, order: int) -> StateSpace:
        cut = to_laguerre(self.balanced(order), self._centre)
        return from_laguerre(hybrid_model(self._laguerre, cut.a, cut.b), self._centre)

    def hankel(self, order: int) -> StateSpace:
        return from_bilinear(hankel_approximant(self._ordered, self.values, order), self._centre)

    def relative_error(self, model: StateSpace, norm: str) -> float:
        if norm == "h2":
            nothing = StateSpace(model.a[:0, :0], model.b[:0], model.c[:, :0])
            size = norms.h2_distance(self._laguerre, nothing)
            error = norms.h2_distance(self._laguerre, schur_system(to_laguerre(model, self._centre)))
        else:
            size = self.values.max(initial=0)
            error = norms.hankel_distance(self._bilinear, schur_system(to_bilinear(model, self._centre)))
        return float(error / size) if size else 0.0

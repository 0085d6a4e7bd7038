"""An identifier's parameters as its parts use them."""

from dataclasses import dataclass

from streamflow.arrays import Array
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.tib.basis import TibBasis
from streamflow.stages.identification.adaptive_fir import AdaptiveFir
from streamflow.stages.identification.adaptive_tib import LeastSquaresTib, NlmsTib
from streamflow.storable import storable

AdaptiveFilter = AdaptiveFir | LeastSquaresTib | NlmsTib


@storable("learning_settings")
@dataclass(frozen=True)
class Settings:
    """All lengths are in frames."""

    limits: Limits
    second: int
    """The frames that the schedule takes for a second: the rate, or more for slow signals."""
    hop: int
    """The filter adapts once in this many frames."""
    memory: float
    """The time constant of forgetting."""
    window: int
    """The most data that a refresh fits."""
    refresh_every: int
    """0 for never."""
    structure: str
    max_order: int
    basis: TibBasis | None
    """Poles that the user has fixed."""
    nlms_step: float | None
    regularisation: float
    detects_double_talk: bool
    keeps_refreshing: bool = False

    def filter_on(self, basis: TibBasis, coefficients: Array, prior_gram: Array | None) -> AdaptiveFilter:
        if self.nlms_step:
            return NlmsTib(basis, coefficients, self.hop, self.memory, self.nlms_step)
        return LeastSquaresTib(basis, coefficients, self.hop, self.memory, prior_gram, self.regularisation)

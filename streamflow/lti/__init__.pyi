from .channel import ChannelModel
from .information import CepstralReduction, information_distance, reduce_cepstrum
from .moves import MovePlan, plan_moves
from .reduction import Reduction, hankel_singular_values, reduce_system
from .schur_horn import rotation_to_diagonal, schur_horn
from .systems import Fir, StateSpace
from .tib import TibBasis, tib_from_pair, tib_from_poles, to_tib

__all__ = [
    "CepstralReduction",
    "ChannelModel",
    "Fir",
    "MovePlan",
    "Reduction",
    "StateSpace",
    "TibBasis",
    "hankel_singular_values",
    "information_distance",
    "plan_moves",
    "reduce_cepstrum",
    "reduce_system",
    "rotation_to_diagonal",
    "schur_horn",
    "tib_from_pair",
    "tib_from_poles",
    "to_tib",
]

from . import forms, sensors, synthetic
from .channel import ChannelModel
from .continuous import ContinuousSystem
from .conversion import as_model
from .inversion.correction import correction_filter
from .inversion.recovery import recovery_filter
from .majorization.diagonals import rotation_to_diagonal, schur_horn
from .majorization.moves import MovePlan, plan_moves
from .reduction.information import CepstralReduction, information_distance, reduce_cepstrum
from .reduction.lyapunov import Gramians, gramians
from .reduction.reduce import Reduction, hankel_singular_values, reduce_system
from .systems import Fir, StateSpace
from .tib.basis import TibBasis, tib_from_pair, tib_from_poles, to_tib
from .trajectory import Trajectory

__all__ = [
    "CepstralReduction",
    "ChannelModel",
    "ContinuousSystem",
    "Fir",
    "Gramians",
    "MovePlan",
    "Reduction",
    "StateSpace",
    "TibBasis",
    "Trajectory",
    "as_model",
    "correction_filter",
    "forms",
    "gramians",
    "hankel_singular_values",
    "information_distance",
    "plan_moves",
    "recovery_filter",
    "reduce_cepstrum",
    "reduce_system",
    "rotation_to_diagonal",
    "schur_horn",
    "sensors",
    "synthetic",
    "tib_from_pair",
    "tib_from_poles",
    "to_tib",
]

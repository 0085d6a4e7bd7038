from .channel import ChannelModel
from .systems import Fir, StateSpace
from .tib import TibBasis, tib_from_pair, tib_from_poles, to_tib

__all__ = [
    "ChannelModel",
    "Fir",
    "StateSpace",
    "TibBasis",
    "tib_from_pair",
    "tib_from_poles",
    "to_tib",
]

from .channel import ChannelModel
from .systems import Fir, StateSpace

__all__ = ["ChannelModel", "Fir", "StateSpace"]

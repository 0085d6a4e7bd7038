from . import lti, stages, timevarying
from .errors import ConfigError, InputError, RunError, StreamflowError, StreamflowWarning
from .io.model_file import load_model, load_trajectory, save_model
from .lti.channel import ChannelModel
from .runtime.graph import Graph
from .runtime.run import Result, Run

__version__: str
__all__ = [
    "ChannelModel",
    "ConfigError",
    "Graph",
    "InputError",
    "Result",
    "Run",
    "RunError",
    "StreamflowError",
    "StreamflowWarning",
    "load_model",
    "load_trajectory",
    "lti",
    "save_model",
    "stages",
    "timevarying",
]

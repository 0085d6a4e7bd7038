from . import lti, stages, timevarying
from .errors import ConfigError, InputError, RunError, StreamflowError, StreamflowWarning
from .io.models.curve_file import load_curve
from .io.models.model_file import load_model, load_trajectory, save_model
from .lti.channel import ChannelModel
from .oneshot import Prediction, apply, correct, identify, invert, predict
from .runtime.graph import Graph
from .runtime.run import Result, Run

__version__: str
__all__ = [
    "ChannelModel",
    "ConfigError",
    "Graph",
    "InputError",
    "Prediction",
    "Result",
    "Run",
    "RunError",
    "StreamflowError",
    "StreamflowWarning",
    "apply",
    "correct",
    "identify",
    "invert",
    "load_curve",
    "load_model",
    "load_trajectory",
    "lti",
    "predict",
    "save_model",
    "stages",
    "timevarying",
]

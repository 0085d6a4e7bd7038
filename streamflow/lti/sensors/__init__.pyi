from .fitting import fit_sensor_model
from .predictor import Predictor

__all__ = ["Predictor", "fit_sensor_model"]

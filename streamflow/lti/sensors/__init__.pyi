from .fitting import fit_sensor_model
from .forecasting.forecaster import Forecaster
from .predictor import Predictor

__all__ = ["Forecaster", "Predictor", "fit_sensor_model"]

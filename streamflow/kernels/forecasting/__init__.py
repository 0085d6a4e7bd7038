"""The loops of `lti.sensors.forecasting`."""

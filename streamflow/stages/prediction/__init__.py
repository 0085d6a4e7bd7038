"""Forecasting sensors: the node `predictor`."""

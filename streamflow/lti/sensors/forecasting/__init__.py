"""Forecasts of a sensor's readings: the recursive predictor, with cycles, long horizons, counters and intervals."""

"""The parts of `inverse_filter`."""

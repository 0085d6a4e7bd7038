"""Running a filter or a model: convolutions, cascades, lattices, and the simulated channel."""

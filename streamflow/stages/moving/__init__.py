"""The parts of the nodes that follow a channel as it moves."""

"""Models as they move in time, for the nodes that save, load or follow them."""

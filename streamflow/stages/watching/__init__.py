"""What the node `watch` is made of."""

"""What the nodes `cascade_filter` and `lattice_filter` are made of."""

"""Keeping models small as they stream: the node `hankel_reducer`."""

"""Watching sensors: the node `watch`, and its parts."""

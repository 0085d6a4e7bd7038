"""Undoing a channel: the node `inverse_filter`, the nodes that feed and judge it, and their parts."""

"""Filters that undo a model: a correction before the channel, and a recovery after it."""

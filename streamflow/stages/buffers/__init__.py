"""Blocks, delay lines and histories, which stages of every kind use."""

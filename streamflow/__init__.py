"""Learn an unknown linear channel while signals flow through it, keep a small model of it, and undo it."""

__version__ = "0.1.0"

"""Correcting a loudspeaker and its room over a listening area."""

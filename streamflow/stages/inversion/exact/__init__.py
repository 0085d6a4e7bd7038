"""The exact method of `inverse_filter`, for a channel that moves from frame to frame."""

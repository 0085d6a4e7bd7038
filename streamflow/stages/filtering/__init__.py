"""Streaming state around the filter kernels, shared by the nodes."""

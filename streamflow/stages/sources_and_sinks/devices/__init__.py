"""The nodes for audio devices, and their parts."""

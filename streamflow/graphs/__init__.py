"""The graphs behind the commands and the one-call functions."""

"""The small nodes: `gain`, `mix`, `select` and `delay`."""

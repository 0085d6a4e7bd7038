"""From a description of a graph to a finished run. The public names are those of `streamflow`."""

__all__: list[str] = []

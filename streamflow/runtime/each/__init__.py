"""One copy of a graph for each file or topic, on local processes or on a Dask cluster."""

__all__: list[str] = []

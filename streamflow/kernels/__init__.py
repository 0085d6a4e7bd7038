"""The compiled loops. Importing any module here loads Numba, so callers do it late."""

__all__: list[str] = []

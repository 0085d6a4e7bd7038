"""The recursions of `streamflow.timevarying`, over packed sequences of small matrices, real or complex."""

__all__: list[str] = []

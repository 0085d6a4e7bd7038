"""Files, audio devices and brokers."""

__all__: list[str] = []

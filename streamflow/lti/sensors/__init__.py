"""Models of slow, short and imperfect records: offsets, missing values, columns of any scale."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

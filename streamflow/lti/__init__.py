"""Time-invariant systems: models, forms, reduction, fitting and inversion, on plain arrays.

Vectors are columns (`x' = Ax + Bu`, `y = Cx + Du`) and responses are shaped (time, outputs, inputs), lag 0 first.
Names load on first use; `__init__.pyi` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Time-varying systems: large matrices with few states, multiplied, factored and inverted in linear time.

Vectors are columns and causal is lower triangular. Names load on first use; `__init__.pyi` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

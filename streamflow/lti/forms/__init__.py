"""Other forms of a system: cascades, lattices, lossless factors, band fractions, and the objects of other libraries.

`docs/forms.md` maps the papers' algorithms to these names. They load on first use; `__init__.pyi` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

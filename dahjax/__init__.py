"""Sample sizes for trials of days alive and at home."""

import lazy_loader as _lazy_loader

# The names in `__init__.pyi` load on first use, so that the command line can answer without importing JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

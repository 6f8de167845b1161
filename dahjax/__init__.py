"""Sample sizes for trials of days alive and at home."""

import lazy_loader as _lazy_loader

from dahjax.runtime.garbage import uncollected as _uncollected

# The names in `__init__.pyi` load on first use, so that the command line can answer without importing JAX.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _uncollected():
        found = _load(name)
    return globals().setdefault(name, found)

"""Sparing the garbage collector work that cannot free anything."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For imports, which make many lasting objects. Sweeping them takes a sixth of their time."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # what the user has frozen stays so
            # This moves the new objects to the oldest generation without a sweep.
            gc.freeze()
            gc.unfreeze()
        gc.enable()

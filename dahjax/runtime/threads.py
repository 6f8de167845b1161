"""Independent work side by side."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from dahjax.runtime.compiling import default_device

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Compiling and fitting both release the interpreter, so threads use the other cores."""
    device = default_device()

    def on_callers_device(item: Item) -> Result:
        with jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(on_callers_device, items))

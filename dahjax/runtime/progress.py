"""Progress bars for long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from tqdm import tqdm

# Called with the description, the work done and the total.
Listener = Callable[[str, int, int], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(listener: Listener) -> Iterator[None]:
    """Work begun in this block tells `listener` and draws no bar. An exception from it cancels the work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class ProgressBar:
    def __init__(self, total: int, description: str, progress: bool | None) -> None:
        self._description, self._done, self._total, self._listener = description, 0, total, _listener.get()
        hidden = True if self._listener else None if progress is None else not progress
        delay = 0 if progress else 1
        self._bar = tqdm(
            total=total, desc=description, unit="", unit_scale=True, leave=False, delay=delay, disable=hidden
        )

    def update(self, done: int = 1) -> None:
        self._done += done
        self._bar.update(done)
        if self._listener:
            self._listener(self._description, self._done, self._total)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


def progress_bar(total: int, description: str, progress: bool | None) -> ProgressBar:
    """A bar on standard error. With `progress=None` it shows on a terminal, once a second has passed."""
    return ProgressBar(total, description, progress)

"""Tables are held in memory, so one that cannot fit is refused before it is read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dahjax.errors import InputError

_REMEDY = "Export only the rows and columns that you need, or use a machine with more memory."


def _memory_limit() -> float:
    """The bytes that the machine, its container and the process's own cap allow, where the system says."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_room(name: str, needed: float) -> None:
    if needed > (limit := _memory_limit()):
        raise InputError(
            f"Reading {name} needs about {needed / 1e9:.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:.1f} GB. {_REMEDY}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """For what no estimate foresaw."""
    try:
        yield
    except MemoryError:
        raise InputError(f"The data do not fit in memory. {_REMEDY}") from None

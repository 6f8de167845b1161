"""How much memory this process may use, so that work which cannot fit is refused before it starts."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from dahjax.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**28
_USABLE = 0.6  # A limit on addresses also counts those that JAX and its threads reserve and never use.


def memory_limit() -> float:
    """In bytes: the least of the machine's, the container's and the process's own. Infinite if unknown."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] * _USABLE for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in _CONTAINER_LIMITS:
            with suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text("ascii")))
    return min(limit for limit in limits if limit > 0)


def require_memory(what: str, needed: float, remedy: str) -> None:
    """`needed` is an estimate in bytes. Half of the limit is kept for JAX and the caller's own data."""
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()) / 2:
        raise InputError(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, which is more than half of "
            f"the {limit / 2**30:,.1f} GB that this process can use. {remedy}"
        )

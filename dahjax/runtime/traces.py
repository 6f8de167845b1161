"""Traced fitting programs kept on disk, because JAX's own cache spares the compiling but not the tracing.

Only the command line keeps them. No user's code runs there, so the package's source settles what a trace is.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from dahjax.errors import InputError
from dahjax.runtime.writing import write_atomically

_folders: list[Path] = []


@contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Keep traces in `folder`, whose owner must have removed any damaged entry."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


def lower(program: Any, kernel: Any, on_cpu: bool, *arguments: Any) -> jax.stages.Lowered:
    """`program.lower`, from a kept trace where there is one."""
    if not (_folders and on_cpu):
        return program.lower(kernel, on_cpu, *arguments)
    types = jax.tree.map(lambda leaf: (np.shape(leaf), np.result_type(leaf)), arguments)
    identity = (_source_digest(), jax.__version__, optax.__version__, jax.config.values, kernel, types)
    entry = _folders[-1] / f"trace_{program.__name__}-{_digest(repr(identity).encode())}-cache"
    try:
        trace = entry.read_bytes()
    except OSError:
        trace = bytes(jax.export.export(program, platforms=["cpu"])(kernel, on_cpu, *arguments).serialize())
        with suppress(InputError, OSError):
            write_atomically(entry, trace)
    # A new trace takes this route too, so that the next run finds its compiled program.
    return jax.jit(jax.export.deserialize(bytearray(trace)).call).lower(*arguments)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@cache
def _source_digest() -> str:
    return _digest(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))

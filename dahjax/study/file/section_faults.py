"""Tying a fault to the section of the study file that caused it."""

from collections.abc import Iterator
from contextlib import contextmanager

from dahjax.errors import InputError


@contextmanager
def section(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith("In ["):
            raise
        raise InputError(f"In [{name}]: {error}") from error

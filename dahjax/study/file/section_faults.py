"""Tying a fault to the key, or at least the section, of the study file that caused it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from dahjax.errors import InputError
from dahjax.runtime.writing import StorageError
from dahjax.study.file.schema import known_keys


class StudyError(InputError):
    """`faults` pairs each sentence with a key such as "trial.power", or a section, or else ""."""

    def __init__(self, message: str, faults: Iterable[tuple[str, str]] = ()) -> None:
        super().__init__(message)
        self.faults = tuple(faults)


def key_in(sentence: str) -> str:
    """The key or section with which a fault in a study file begins."""
    found = re.match(r"\[([\w.]+)\]|(\w+(?:\.\w+)+|\w+(?= is\b|:))", sentence)
    return (found[1] or found[2]) if found else ""


@contextmanager
def section(name: str) -> Iterator[None]:
    try:
        yield
    except (StudyError, StorageError):
        raise
    except InputError as error:
        # A function's keywords are its section's keys, and its messages begin with the one at fault.
        first = re.split(r"\W", str(error), maxsplit=1)[0]
        key = f"{name}.{first}" if first in known_keys().get(tuple(name.split(".")), ()) else name
        raise StudyError(f"In [{name}]: {error}", [(key, str(error))]) from error

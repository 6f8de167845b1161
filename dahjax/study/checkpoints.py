"""The folder in which an unfinished run keeps its progress."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import jax

from dahjax.errors import FitError, InputError
from dahjax.runtime.writing import StorageError, write_atomically

FOLDER = ".checkpoints"
_OWNER = "study.sha256"


class Checkpoints:
    """Progress survives Ctrl-C, a kill or a failed write. Success or bad input removes it."""

    def __init__(self, out: Path | None, record: Mapping[str, Any], *, restart: bool) -> None:
        self._folder = None if out is None else out / FOLDER
        self._restart, self._finished = restart, False
        inputs = record["inputs"]
        contents = [file["sha256"] for file in inputs["files"].values()]
        # An upgrade changes nothing here: each step's own checkpoint knows the arms that it simulated.
        identity = json.dumps([inputs["settings"], contents], sort_keys=True, default=str)
        self._study = hashlib.sha256(identity.encode()).hexdigest().encode()

    def __enter__(self) -> Self:
        if self._restart:
            self._remove()
        elif self._folder is not None and any(self._folder.glob("*.json")) and self._owner() != self._study:
            raise InputError(
                f"{self._folder.parent} holds an unfinished run of another study or other data. "
                "Finish that run, discard it with --restart, or choose another folder."
            )
        return self

    def path(self, step: str) -> Path | None:
        if self._folder is None:
            return None
        if jax.process_index() == 0 and self._owner() != self._study:
            write_atomically(self._folder / _OWNER, self._study)
        return self._folder / f"{step}.json"

    def finished(self) -> None:
        """The steps are done, so a later fault is not the study's."""
        self._finished = True

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        faulty_study = isinstance(error, InputError | FitError) and not _from_storage(error)
        if error is None or (faulty_study and not self._finished):
            self._remove()

    def _owner(self) -> bytes | None:
        assert self._folder is not None
        try:
            return (self._folder / _OWNER).read_bytes()
        except OSError:
            return None

    def _remove(self) -> None:
        if self._folder is not None and jax.process_index() == 0:
            shutil.rmtree(self._folder, ignore_errors=True)


def _from_storage(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, StorageError) or _from_storage(error.__cause__))

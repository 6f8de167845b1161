"""Tallies kept on disk, so that a run which was stopped can go on."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import TypedDict

import numpy as np

from dahjax.errors import InputError
from dahjax.runtime.writing import StorageError, write_atomically

_FORMAT, _VERSION = "dahjax checkpoint", 1
_LEAST_INTERVAL = 1.0


class _Progress(TypedDict):
    done: int
    tallies: list[int]


def fingerprint(*parts: object) -> str:
    """A digest of numbers, text and arrays, to nine decimals: the last bits differ between machines."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.shape}".encode() + (np.round(part, 9) + 0.0).astype("<f8").tobytes())
        else:
            digest.update(json.dumps(part).encode())
    return digest.hexdigest()


class Checkpoint:
    """The runs of one call, each with the trials done and their tallies. Without a path, keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, study: str, *, writes: bool) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"checkpoint is {path!r}. Give the path of a file.")
        self._path = None if path is None else Path(path)
        self._study, self._writes, self._due = study, writes and path is not None, 0.0
        self._runs = _read(self._path, study) if self._path and self._path.exists() else {}

    def load(self, run: str, shape: tuple[int, ...]) -> tuple[int, np.ndarray]:
        if run not in self._runs:
            return 0, np.zeros(shape, np.int64)
        return self._runs[run]["done"], np.array(self._runs[run]["tallies"], np.int64).reshape(shape)

    def save(self, run: str, done: int, tallies: np.ndarray, *, now: bool) -> None:
        started = time.monotonic()
        if self._path is None or not self._writes or not (now or started >= self._due):
            return
        self._runs[run] = {"done": done, "tallies": tallies.ravel().tolist()}
        content = {"format": _FORMAT, "version": _VERSION, "study": self._study, "runs": self._runs}
        write_atomically(self._path, json.dumps(content | {"digest": fingerprint(self._runs)}))
        self._due = started + max(_LEAST_INTERVAL, 20 * (time.monotonic() - started))


def _read(path: Path, study: str) -> dict[str, _Progress]:
    remedy = "Delete it to start again, or name another file."
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != _FORMAT:
            raise KeyError("format")
        newer = content["version"] > _VERSION
        whole = newer or content["digest"] == fingerprint(content["runs"])
        same = newer or content["study"] == study
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is not a dahjax checkpoint that can be read. {remedy}") from error
    if newer:
        raise StorageError(f"The checkpoint {path} is from a later dahjax. Upgrade dahjax to resume it.")
    if not whole:
        raise StorageError(f"The checkpoint {path} is damaged. {remedy}")
    if not same:
        raise StorageError(f"The checkpoint {path} belongs to another study. {remedy}")
    return content["runs"]

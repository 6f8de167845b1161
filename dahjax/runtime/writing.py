"""Writing results so that a failure leaves the earlier ones whole."""

import errno
import os
import re
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from dahjax.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class StorageError(InputError):
    """A fault of a file or the disk. The study is sound, so its progress is worth keeping."""


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` in one step. Text is written as UTF-8."""
    path = Path(path)
    write_all(path.parent, {path.name: content})


def write_all(
    folder: str | os.PathLike[str], files: Mapping[str, str | bytes], remove: Sequence[str] = ()
) -> None:
    """Write `files` into `folder` and delete those to `remove`: all of it, or after a failure none."""
    target = folder = Path(folder)
    changing = [folder / name for name in (*remove, *files)]
    drafts: dict[Path, Path] = {}
    copies: dict[Path, Path] = {}
    changed: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            target = folder / name
            drafts[target] = _hidden_beside(target)
            _draft(drafts[target], target, content)
        for target in filter(os.path.lexists, changing[:-1]):  # nothing can fail after the last change
            copies[target] = _hidden_beside(target)
            shutil.copy2(target, copies[target], follow_symlinks=False)
        for target in changing:
            if target in drafts:
                _replace(drafts[target], target)
            else:
                target.unlink(missing_ok=True)
            changed.append(target)
    except OSError as error:
        remedy = "Make room" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Close it if it is open"
        raise StorageError(
            f"Cannot write {target}: {error.strerror}. {remedy}, or choose another place."
            + _undo(changed, copies)
        ) from error
    except BaseException:
        _undo(changed if changed != changing else [], copies)
        raise
    finally:
        for spare in (*drafts.values(), *copies.values()):
            with suppress(OSError):
                if sys.platform == "win32":  # it will not delete a read-only file
                    spare.chmod(0o600)
                spare.unlink()


def _replace(source: Path, target: Path) -> None:
    # On Windows a virus scanner or a syncing folder holds a file for a moment.
    for _ in range(5 * (sys.platform == "win32")):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.1)
    source.replace(target)


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".{os.urandom(8).hex()}.tmp")


def _draft(draft: Path, target: Path, content: str | bytes) -> None:
    if target.exists() and not target.is_file():
        raise StorageError(f"Cannot write {target}: it is not a regular file. Choose another name.")
    with draft.open("xb") as file:
        if target.exists():  # patient data that were private stay private
            draft.chmod(target.stat().st_mode & 0o777)
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def _undo(changed: list[Path], copies: dict[Path, Path]) -> str:
    """Put the earlier files back, and say which could not be. Their copies are kept."""
    left = ""
    for target in changed:
        copy = copies.pop(target, None)
        try:
            if copy:
                _replace(copy, target)
            else:
                target.unlink(missing_ok=True)
        except OSError:
            left += f"\n{target.name} could not be put back" + (f": it is in {copy.name}." if copy else ".")
    return left


def _inert(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def csv_text(frame: pd.DataFrame) -> str:
    """`frame` as CSV without its index. Text that a spreadsheet would run gains an apostrophe."""
    safe = frame.rename(columns=_inert)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            cells = [_inert(cell) for cell in safe.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, index=safe.index, dtype=object))  # type: ignore[arg-type]
    return safe.to_csv(index=False, lineterminator="\n")

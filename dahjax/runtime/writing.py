"""Writing results so that a failure leaves the earlier ones whole."""

import os
import re
import secrets
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from dahjax.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` in one step. Text is written as UTF-8."""
    path = Path(path)
    write_all(path.parent, {path.name: content})


def write_all(folder: str | os.PathLike[str], files: Mapping[str, str | bytes]) -> None:
    """Write `files` into `folder`, replacing none until all of them are safely on the disk."""
    folder = Path(folder)
    drafts: dict[Path, Path] = {}
    target = folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            target = folder / name
            if target.exists() and not target.is_file():
                raise InputError(f"Cannot write {target}: it is not a regular file. Choose another name.")
            drafts[target] = target.with_name(f".{secrets.token_hex(8)}.tmp")
            with drafts[target].open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():  # patient data that were private stay private
                drafts[target].chmod(target.stat().st_mode & 0o777)
        for target, draft in drafts.items():
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Close it if it is open, or choose another place."
        ) from error
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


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

"""What the readers of binary formats share: a lazy import, and one wording for a damaged file."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from dahjax.errors import InputError
from dahjax.limits import MAX_ROWS


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows. The limit is {MAX_ROWS:,}.")


def incomplete(path: Path, sign: str) -> InputError:
    return InputError(f"{path.name} is incomplete: {sign}. Copy or export it again.")


@contextmanager
def reading(path: Path, package: str) -> Iterator[ModuleType]:
    """The `package` that reads `path`, with its errors turned into one that names the remedy."""
    try:
        module = importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs {package}. Run `pip install {package}`, or save the data as CSV."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that hold no data
            yield module
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each reader has its own family of errors for a damaged file
        raise InputError(
            f"Cannot read {path.name} as a {path.suffix} file ({error!s:.200}). It may be incomplete. "
            "Check that it is whole, has no password and has the right extension, or save it as CSV."
        ) from error

"""Reading a saved fit."""

import json
import os
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.storage.save_fit import FORMAT, VERSION
from dahjax.fitting.storage.saved_schema import SavedFit

_MAX_BYTES = 2**30


def _document(path: Path) -> object:
    try:
        if path.exists() and (not path.is_file() or path.stat().st_size > _MAX_BYTES):
            raise InputError(f"{path} is not a regular file of at most 1 GB. Give one written by Fit.save.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        return None


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`. It predicts and simulates as before, but has no outcomes to check."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {path!r}. Give the name of a file written by Fit.save.")
    document = _document(Path(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit. Give a whole JSON file written by Fit.save.")
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} is a fit in version {document.get('version')!r:.20} of the format, and this dahjax "
            f"reads up to version {VERSION}. Upgrade dahjax."
        )
    try:
        saved = SavedFit.model_validate(document)
        steps = None if saved.selection is None else pd.DataFrame(saved.selection)
        return Fit(saved.model, saved.warnings, *saved.restored(), saved.columns, steps)
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        fault = str(error).partition(". ")[0]
    raise InputError(f"The saved fit {path} is damaged ({fault}). Fit the pilot and save it again.")

"""A study's results, and the versioned JSON that stores them."""

import hashlib
import json
import math
import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dahjax.errors import InputError
from dahjax.report.content import Content
from dahjax.report.phrases import Values
from dahjax.report.wording import summary_text
from dahjax.study.file.fields import Section
from dahjax.study.file.study_file import PathLike, StudyFile
from dahjax.version import __version__

FORMAT = 1
_KIND = "dahjax results"
_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "formulaic")
_FIELDS = ("command", "title", "seed", "summary", "values", "versions", "inputs")


@dataclass(frozen=True, eq=False, repr=False)
class StudyResults:
    """What a study found.

    `values` holds the numbers by topic, such as `values["sample_size"]["power"]`, and `tables` the
    DataFrames by name, such as `tables["power"]`. `inputs`, `seed` and `versions` say how to repeat the
    run, and `files` names what it wrote. `warnings` has the gravest first, and `notes` what is routine or
    harmless.
    """

    command: str
    title: str
    seed: int
    summary: str
    values: dict[str, Values]
    versions: dict[str, str]
    inputs: Values
    tables: dict[str, pd.DataFrame]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    @property
    def n(self) -> int | None:
        """The total number of patients to enrol, if a size was found."""
        return self.values.get("sample_size", {}).get("n")

    def _lines(self) -> list[str]:
        remarks = [f"Warning: {each}" for each in self.warnings] + [f"Note: {each}" for each in self.notes]
        answer, _, details = self.summary.partition("\n\n")
        blocks = [self.title, answer, "\n".join(remarks), details]
        return "\n\n".join(filter(None, blocks)).splitlines()

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in self._lines() if line)


def provenance(command: str, source: StudyFile, data: PathLike | None) -> Values:
    files = {key: {"name": path.name, "sha256": _digest(path)} for key, path in source.files.items()}
    inputs = {"study": source.path.name, "text": source.text, "settings": source.tables, "files": files}
    return {
        "command": command,
        "title": source.study.title or source.path.stem,
        "seed": source.study.trial.seed,
        "versions": {"dahjax": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        "inputs": _plain(inputs | {"data": None if data is None else os.fspath(data)}),
    }


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def results_of(record: Values, content: Content) -> StudyResults:
    values = _plain(content.values)
    summary = summary_text(values, content.tables)
    tables = {name: table.reset_index(drop=True) for name, table in content.tables.items()}
    return StudyResults(
        **record,
        summary=summary,
        values=values,
        tables=tables,
        warnings=content.warnings,
        notes=content.notes,
    )


def _plain(value: object) -> Any:
    """`value` in JSON's own types. What is missing is null, and infinity is the text "inf"."""
    if isinstance(value, Mapping | Section):
        return {str(name): _plain(each) for name, each in dict(value).items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return _plain(np.asarray(value).tolist())
    if value is None or pd.isna(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return value if isinstance(value, str | int | float) else str(value)


def _stored(table: pd.DataFrame) -> Values:
    return {
        str(name): {
            "type": str(column.dtype) if column.dtype.kind in "biuf" else "object",
            "values": _plain(column.tolist()),
        }
        for name, column in table.items()
    }


def _restored(columns: Values) -> pd.DataFrame:
    def series(column: Values) -> pd.Series:
        if column["type"].startswith("float"):
            return pd.Series(column["values"], dtype=float)
        return pd.Series(column["values"], dtype=column["type"]).infer_objects()

    return pd.DataFrame({name: series(column) for name, column in columns.items()})


def results_text(results: StudyResults) -> str:
    record = {"kind": _KIND, "format": FORMAT, "n": results.n}
    record |= {name: getattr(results, name) for name in (*_FIELDS, "warnings", "notes", "files")}
    record["tables"] = {name: _stored(table) for name, table in results.tables.items()}
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def load_results(path: PathLike) -> StudyResults:
    """The results in a `results.json` file, or in the folder that holds one."""
    path = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    damaged = InputError(f"{path} is not a results file of dahjax, or it is damaged. Run the study again.")
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise damaged from None
    if not (isinstance(record, dict) and record.get("kind") == _KIND and type(record.get("format")) is int):
        raise damaged
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} is in format {record['format']}, and this dahjax reads {FORMAT}. Upgrade it."
        )
    try:
        return StudyResults(
            **{name: record[name] for name in _FIELDS},
            tables={name: _restored(columns) for name, columns in record["tables"].items()},
            warnings=tuple(record["warnings"]),
            notes=tuple(record.get("notes", ())),
            files=tuple(record["files"]),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise damaged from None

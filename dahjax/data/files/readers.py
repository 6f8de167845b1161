"""The one way in for a table, whether it is a file of any format or a DataFrame."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from dahjax.data.cells.column_names import column_roles
from dahjax.data.cells.column_types import typed_table, without_missing_codes, without_missing_words
from dahjax.data.cells.table_layout import table_in
from dahjax.data.cells.values import has_values
from dahjax.data.files.delimited import read_delimited, read_whole_numbers
from dahjax.data.files.libraries import check_rows
from dahjax.data.files.memory import within_memory
from dahjax.data.files.r_objects import R_FORMATS, read_r
from dahjax.data.files.typed_formats import TYPED_FORMATS, read_typed
from dahjax.data.files.workbooks import read_sheet
from dahjax.data.findings import FILE_ROW, Findings, listed
from dahjax.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_MAX_BYTES = 4 * 2**30
_NOT_READ = (".ods", ".xlsb", ".numbers", ".json", ".pdf", ".docx", ".zip", ".gz")


@dataclass(frozen=True)
class Dialect:
    """What a user may have to say about how a file is written."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing_values: object = None
    keep_na: object = None


def read_table(path: Source, **dialect: Any) -> pd.DataFrame:
    """A CSV, TSV, Excel, Parquet, R, Stata, SAS or SPSS file, indexed by its own row numbers.

    The options are those of `Dialect`. `attrs["notes"]` says what was skipped or assumed.
    """
    findings = Findings(source_name(path))
    table, _ = table_with_roles(path, Dialect(**dialect), findings)
    findings.raise_faults()
    table.attrs = {"notes": findings.notes}
    return table


def source_name(source: Source, otherwise: str = "") -> str:
    if isinstance(source, pd.DataFrame):
        return otherwise
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data are a {type(source).__name__}. Give a file's path or a DataFrame.")
    return Path(source).name


@within_memory()
def table_with_roles(
    source: Source,
    dialect: Dialect,
    findings: Findings,
    roles: Collection[str] = ("id",),
    mapping: object = None,
    option: str = "columns",
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The typed table, and which of its columns plays each of `roles`."""
    table, separator = (
        (source, None) if isinstance(source, pd.DataFrame) else _read(source, dialect, findings)
    )
    name = findings.source or "The table"
    check_rows(name, len(table))
    if table.columns.has_duplicates:
        twice = listed(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"{name} has more than one column named {twice}. Give each its own name.")
    for note in table.attrs.get("notes", ()):
        findings.note(note)
    found = column_roles(table, roles, mapping, option)
    identifiers = [found["id"]] if "id" in found else []
    if [column for column in found.values() if not has_values(table[column], findings)]:
        findings.raise_faults()
    table = without_missing_words(table, dialect.keep_na)
    table = without_missing_codes(table, dialect.missing_values, identifiers, findings)
    return typed_table(table, findings, identifiers, dialect.decimal, separator), found


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))


def _read(
    source: str | os.PathLike[str], dialect: Dialect, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            raise InputError(f"There is no file at {path}. Check the path.")
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(
                f"{path.name} is above the limit of 4 GB. Export only the columns that you need."
            )
        if suffix in _NOT_READ:
            raise InputError(f"dahjax does not read {suffix} files. Save {path.name} as CSV or Excel.")
        if suffix in TYPED_FORMATS:
            return _numbered(read_typed(path, dialect.encoding)), None
        if suffix in R_FORMATS:
            return _numbered(read_r(path, dialect.sheet, dialect.encoding)), None
        with path.open("rb") as file:
            is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if is_workbook:
            return table_in(read_sheet(path, dialect.sheet, findings), findings), None
        if dialect.sheet is not None:
            raise InputError(f"sheet is set, but {path.name} is not an Excel workbook. Remove sheet.")
        plain = dialect.encoding is None and dialect.separator is None
        if plain and (table := read_whole_numbers(path)) is not None:
            return table, ","
        grid, lengths, separator = read_delimited(path, dialect.encoding, dialect.separator, findings)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    return table_in(grid, findings, lengths), separator

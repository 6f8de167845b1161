"""Workbooks and the files of statistical packages, through their optional readers."""

import datetime
import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Literal

import pandas as pd

from dahjax.data.cells.values import spelling
from dahjax.data.findings import FILE_ROW, Findings, listed
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_ROWS, whole_number

_READSTAT = {".dta": "dta", ".xpt": "xport", ".sas7bdat": "sas7bdat", ".sav": "sav", ".zsav": "sav"}
TYPED_FORMATS = (".parquet", ".pq", *_READSTAT)
# IBM's floating point has no hidden bit, and some programs read its zero as 16 ** -65, or 5.4e-79.
_XPORT_ZERO = 1e-78


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows. The limit is {MAX_ROWS:,}.")


@contextmanager
def _reading(path: Path, package: str) -> Iterator[ModuleType]:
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
            f"Cannot read {path.name} as a {path.suffix} file ({error}). "
            "Check that it is whole, has no password and has the right extension, or save it as CSV."
        ) from error


def read_sheet(path: Path, sheet: str | int | None, findings: Findings) -> pd.DataFrame:
    """One sheet as a grid of text, indexed by its row numbers."""
    with path.open("rb") as file:
        engine: Literal["openpyxl", "xlrd"] = "openpyxl" if file.read(2) == b"PK" else "xlrd"
        with _reading(path, engine), pd.ExcelFile(file, engine=engine) as book:
            name = _sheet_name(book, sheet, path)
            grid = book.parse(name, header=None, dtype=object, na_filter=False)
            if sheet is None and len(book.sheet_names) > 1:
                findings.routine(f"Read sheet {name!r} of {path.name}, the only one that holds a table.")
    grid.index = pd.RangeIndex(1, len(grid) + 1, name=FILE_ROW)
    # pandas leaves NaN only where the cell shows an error, which must not pass for an empty cell.
    return grid.map(lambda cell: "#ERROR" if pd.isna(cell) else _cell_text(cell))


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell / datetime.timedelta(days=1))
    return str(cell).removesuffix(" 00:00:00")


def _sheet_name(book: pd.ExcelFile, sheet: str | int | None, path: Path) -> str:
    names = list(map(str, book.sheet_names))
    if sheet is None:
        tables = [name for name in names if len(names) > 1 and _holds_table(book, name)] or names
        if len(tables) > 1:
            raise InputError(f"{path.name} has the sheets {listed(tables)}. Set sheet to the one to read.")
        return tables[0]
    for name in sorted(names, key=lambda name: name != sheet):
        if isinstance(sheet, str) and spelling(name) == spelling(sheet):
            return name
    if isinstance(sheet, str):
        raise InputError(f"{path.name} has no sheet {sheet!r}. {suggest(sheet, names)}")
    return names[whole_number("sheet", sheet, 1, len(names)) - 1]


def _holds_table(book: pd.ExcelFile, name: str) -> bool:
    """Whether a sheet starts with rows of several cells, unlike a cover sheet or an empty one."""
    start = book.parse(name, header=None, dtype=object, nrows=60)
    return bool((start.notna().sum(axis=1) > 1).sum() > 1)


def read_typed(path: Path, encoding: str | None) -> pd.DataFrame:
    """A Parquet, Stata, SAS or SPSS file, indexed by observation number, with its value labels in `attrs`."""
    suffix = path.suffix.lower()
    if suffix in _READSTAT:
        table = _read_labelled(path, _READSTAT[suffix], encoding)
    else:
        with _reading(path, "pyarrow"):
            check_rows(path.name, importlib.import_module("pyarrow.parquet").read_metadata(path).num_rows)
            table = pd.read_parquet(path)
        stored = [name for name in table.index.names if name not in (None, FILE_ROW, *table.columns)]
        table = table.reset_index(stored) if stored else table
    table.index = pd.RangeIndex(1, len(table) + 1, name=FILE_ROW)
    return table


def _read_labelled(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    with _reading(path, "pyreadstat") as pyreadstat:
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            table, about = read(str(path), encoding=encoding, row_limit=MAX_ROWS + 1)
        except UnicodeDecodeError:
            raise InputError(
                f'{path.name} has text that is not UTF-8. Set encoding, such as "cp1252".'
            ) from None
    if kind == "xport":
        for name in table.select_dtypes("float"):
            table[name] = table[name].mask(table[name].abs() < _XPORT_ZERO, 0.0)
    labels = {name: codes for name, codes in about.variable_value_labels.items() if name in table}
    for name, codes in labels.items():
        if not table[name].dropna().isin(list(codes)).all():
            codes.pop(0, None)  # among counts, a 0 labelled "No readmission" is still 0
        if table[name].isin(list(codes)).any():
            table[name] = table[name].astype(object).replace(codes)
    table.attrs["value_labels"] = labels
    return table

"""Parquet and the files of Stata, SAS and SPSS, whose columns carry their types."""

import importlib
import mmap
import re
from pathlib import Path

import pandas as pd

from dahjax.data.files.libraries import check_rows, incomplete, reading
from dahjax.data.files.memory import check_room
from dahjax.data.findings import FILE_ROW
from dahjax.errors import InputError
from dahjax.limits import MAX_ROWS

_READSTAT = {".dta": "dta", ".xpt": "xport", ".sas7bdat": "sas7bdat", ".sav": "sav", ".zsav": "sav"}
TYPED_FORMATS = (".parquet", ".pq", *_READSTAT)
# IBM's floating point has no hidden bit, and some programs read its zero as 16 ** -65, or 5.4e-79.
_XPORT_ZERO = 1e-78
_XPORT_CARD = 80
_XPORT_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  ) {3}HEADER RECORD!{7}(.{15}).{17}", re.DOTALL)


def read_typed(path: Path, encoding: str | None) -> pd.DataFrame:
    """A Parquet, Stata, SAS or SPSS file, with its value labels in `attrs`."""
    suffix = path.suffix.lower()
    if suffix in _READSTAT:
        table = _read_labelled(path, _READSTAT[suffix], encoding)
    else:
        with reading(path, "pyarrow"):
            about = importlib.import_module("pyarrow.parquet").read_metadata(path)
            check_rows(path.name, about.num_rows)
            check_room(path.name, about.num_rows * about.num_columns * 16)
            table = pd.read_parquet(path)
        stored = [name for name in table.index.names if name not in (None, FILE_ROW, *table.columns)]
        table = table.reset_index(stored) if stored else table
    return table


def _read_labelled(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    with reading(path, "pyreadstat") as pyreadstat:
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            table, about = read(str(path), encoding=encoding, row_limit=MAX_ROWS + 1)
        except UnicodeDecodeError:
            raise InputError(
                f'{path.name} has text that is not UTF-8. Set encoding, such as "cp1252".'
            ) from None
    if kind == "xport":
        _check_transport(path, len(table), sum(about.variable_storage_width.values()))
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


def _check_transport(path: Path, rows: int, width: int) -> None:
    """A transport file is whole cards of 80 bytes, blank after its last row. Only version 8 counts rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = _XPORT_ROWS.search(content)
        start, stated = (header.end(), header[1].strip()) if header else (len(content), b"")
        del header  # it holds the map open
        rest = content[start + rows * width :][: _XPORT_CARD * 500]
        cut = len(content) % _XPORT_CARD or (
            rest.strip(b" \0") and not rest.lstrip().startswith(b"HEADER REC")
        )
    if cut or (stated.isdigit() and int(stated) > rows):
        raise incomplete(path, f"it breaks off after row {rows:,}")

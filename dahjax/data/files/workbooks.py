"""A workbook's sheet as a grid of text, with merged cells and formulas as a person sees them."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Literal
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from dahjax.data.cells.table_layout import count_numbers
from dahjax.data.cells.values import MERGED_ACROSS, NOT_CALCULATED, spelling
from dahjax.data.files.libraries import reading
from dahjax.data.findings import FILE_ROW, Findings, counted, listed
from dahjax.errors import InputError, suggest
from dahjax.limits import whole_number

# The first row, the row after the last, and the same for columns, from 0.
Block = tuple[int, int, int, int]
_FORMULA_OR_MERGE = re.compile(rb"[<:](f|mergeCell)[\s/>]")


def read_sheet(path: Path, sheet: str | int | None, findings: Findings) -> pd.DataFrame:
    """One sheet as a grid of text, indexed by its row numbers."""
    with path.open("rb") as file:
        engine: Literal["openpyxl", "xlrd"] = "openpyxl" if file.read(2) == b"PK" else "xlrd"
        options = {"formatting_info": True, "logfile": io.StringIO()} if engine == "xlrd" else {}
        with reading(path, engine), pd.ExcelFile(file, engine=engine, engine_kwargs=options) as book:
            names = list(map(str, book.sheet_names))
            name = chosen_table(names, sheet, path, "sheet", lambda name: _holds_table(book, name))
            grid = book.parse(name, header=None, dtype=object, na_filter=False)
            if engine == "xlrd":
                uncalculated: list[str] = []
                merged = book.book.sheet_by_name(name).merged_cells
            else:
                uncalculated, merged = _formulas_and_merges(path, name)
    if sheet is None and len(names) > 1:
        findings.routine(f"Read sheet {name!r} of {path.name}, the only one that holds a table.")
    # pandas leaves NaN only where the cell shows an error, which must not pass for an empty cell.
    grid = grid.map(lambda cell: "#ERROR" if pd.isna(cell) else _cell_text(cell))
    cells = _with_formulas_marked(grid.to_numpy(object, copy=True), uncalculated)
    _spread_merged(cells, merged, findings)
    return pd.DataFrame(cells, index=pd.RangeIndex(1, len(cells) + 1, name=FILE_ROW), dtype=object)


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell / datetime.timedelta(days=1))
    return str(cell).removesuffix(" 00:00:00")


def chosen_table(
    names: Sequence[str],
    sheet: str | int | None,
    path: Path,
    noun: str,
    holds_table: Callable[[str], bool] = bool,
) -> str:
    """Which of a file's several tables `sheet` means."""
    if sheet is None:
        tables = [name for name in names if len(names) > 1 and holds_table(name)] or names
        if len(tables) > 1:
            raise InputError(f"{path.name} has the {noun}s {listed(tables)}. Set sheet to the one to read.")
        return tables[0]
    for name in sorted(names, key=lambda name: name != sheet):
        if isinstance(sheet, str) and spelling(name) == spelling(sheet):
            return name
    if isinstance(sheet, str):
        raise InputError(f"{path.name} has no {noun} {sheet!r}. {suggest(sheet, names)}")
    return names[whole_number("sheet", sheet, 1, len(names)) - 1]


def _holds_table(book: pd.ExcelFile, name: str) -> bool:
    """Whether a sheet starts with rows of several cells, unlike a cover sheet or an empty one."""
    start = book.parse(name, header=None, dtype=object, nrows=60)
    return bool((start.notna().sum(axis=1) > 1).sum() > 1)


def _formulas_and_merges(path: Path, name: str) -> tuple[list[str], list[Block]]:
    """The cells whose formulas have no saved value, and the merged blocks. openpyxl's stream hides both."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(path) as archive:
        book_part = _linked_part(archive, "", "Type", "/officeDocument")
        book = ElementTree.fromstring(archive.read(book_part))
        entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == name)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        part = _linked_part(archive, book_part, "Id", link)
        if not _FORMULA_OR_MERGE.search(archive.read(part)):
            return [], []
        saved: dict[str, str | None] = {}
        merged = []
        with archive.open(part) as stream:
            for _, element in ElementTree.iterparse(stream):
                tag = element.tag.rpartition("}")[2]
                if tag == "c" and element.find("{*}f") is not None and element.find("{*}is") is None:
                    value = element.findtext("{*}v")
                    saved[element.attrib["r"]] = value if element.get("t") == "str" else value or None
                elif tag == "mergeCell":
                    left, top, right, bottom = range_boundaries(element.attrib["ref"])
                    merged.append((top - 1, bottom, left - 1, right))
                elif tag == "row":
                    element.clear()
    # Some scripts save a 0 for every formula, and ask the spreadsheet to calculate when it opens.
    asks = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    stand_ins = asks and set(saved.values()) <= {"0", None}
    return [cell for cell, value in saved.items() if value is None or stand_ins], merged


def _linked_part(archive: zipfile.ZipFile, part: str, key: str, ending: str) -> str:
    source = PurePosixPath(part)
    links = ElementTree.fromstring(archive.read(str(source.parent / "_rels" / f"{source.name}.rels")))
    link = min(
        (link for link in links if link.attrib[key].endswith(ending)), key=lambda at: len(at.attrib[key])
    )
    return str(source.parent / link.attrib["Target"]).lstrip("/")


def _with_formulas_marked(cells: np.ndarray, uncalculated: list[str]) -> np.ndarray:
    if not uncalculated:
        return cells
    from openpyxl.utils import coordinate_to_tuple

    places = np.array([coordinate_to_tuple(cell) for cell in uncalculated])
    beyond = np.maximum(places.max(axis=0) - cells.shape, 0)
    cells = np.pad(cells, [(0, extra) for extra in beyond], constant_values="")
    cells[tuple((places - 1).T)] = [NOT_CALCULATED + cell for cell in uncalculated]
    return cells


def _spread_merged(cells: np.ndarray, merged: Iterable[Block], findings: Findings) -> None:
    """A cell merged down holds for each of its rows. One merged across data is no one column's value."""
    filled, repeated = cells != "", 0
    for top, bottom, left, right in merged:
        if not filled[top : top + 1, left : left + 1].any():
            continue
        # A row with nothing of its own only makes the one above it taller.
        rows = top + np.flatnonzero(filled[top:bottom].any(axis=1))
        cells[rows, left] = cells[top, left]
        repeated += len(rows) > 1
        if filled[top].sum() > 1 and count_numbers(cells[top]):
            cells[rows, left + 1 : right] = MERGED_ACROSS
    if repeated:
        findings.note(f"Gave the value of {counted(repeated, 'merged cell')} to each row that it spans.")

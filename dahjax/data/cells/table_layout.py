"""Finding the table in a grid of text: its header, and the rows and columns that are not data."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dahjax.data.cells.values import MERGED_ACROSS, MISSING_WORDS, NOT_CALCULATED, by_level
from dahjax.data.findings import Findings, listed, named_rows
from dahjax.errors import InputError

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0\u200b\u200e\u200f\u2060\ufeff]")
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZeE]*|\d\d?[- ]?[A-Za-z]{3}[- ]?\d\d[\d: ]*")
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[#*`(].*|.*[^\W\d]{2}.* .*[^\W\d]{2}.*", re.DOTALL)
_UNIT = re.compile(r"[(\[].*[)\]]|days?|d|nights?|years?|units?|yyyy-mm-dd|-", re.IGNORECASE)
_SEARCHED_ROWS = 50


def tidy_text(cell: object) -> object:
    """Text without padding or invisible marks and in one Unicode form, or None if nothing is left."""
    if not isinstance(cell, str):
        return cell
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ")
    return cell.strip() or None


def tidy_column(cells: pd.Series) -> pd.Series:
    values = cells.to_numpy(object, na_value="")
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if kind == "mixed":  # Parquet cells may hold lists
        cells = cells.map(lambda cell: str(cell) if pd.api.types.is_list_like(cell) else cell)
    elif kind == "string":
        # Most columns need nothing, which one look at all their text shows.
        text = f"|{'|'.join(values)}|"
        if text.isascii() and text.isprintable() and " |" not in text and "| " not in text:
            return pd.Series(values, index=cells.index, dtype=object).mask(values == "", None)
    return pd.Series(by_level(cells, tidy_text, None), index=cells.index, dtype=object)


def table_in(grid: pd.DataFrame, findings: Findings, lengths: pd.Series | None = None) -> pd.DataFrame:
    """The data rows of `grid` under their header. `lengths` counts the fields in a text file's rows."""
    grid = pd.DataFrame({position: tidy_column(cells) for position, cells in grid.items()}, index=grid.index)
    grid = grid.dropna(how="all")
    if grid.empty:
        raise InputError(f"{findings.source} is empty. Export the data again.")
    position = _header_position(grid, findings)
    header, body = grid.iloc[position], grid.iloc[position + 1 :]
    header = header.mask(header == MERGED_ACROSS, None)
    if position:
        findings.note(f"Took row {header.name} of {findings.source} as the header, and skipped those above.")
    body = _without_remarks(body, header, findings)
    if body.empty:
        raise InputError(f"{findings.source} has a header and no data rows. Export the data again.")
    if lengths is not None:
        header = _aligned(header, body, lengths, findings)
    return _named(body, header, findings)


def count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(_NUMBER_OR_DATE.fullmatch(cell)) or cell.startswith(NOT_CALCULATED) for cell in cells)


def _names_above_numbers(top: pd.DataFrame) -> np.ndarray:
    """For each row, how many of its cells are words with nothing but numbers or dates below them."""
    known = (top.notna() & ~top.isin(MISSING_WORDS)).to_numpy()
    number = known & top.fillna("").map(lambda cell: count_numbers([cell])).to_numpy(bool)
    word = known & ~number
    words_from, numbers_from = (np.cumsum(cells[::-1], axis=0)[::-1] for cells in (word, number))
    return (word & (words_from == 1) & (numbers_from > 0)).sum(axis=1)


def _header_position(grid: pd.DataFrame, findings: Findings) -> int:
    """The first of the rows with the most names and the fewest numbers, above the data."""
    rows = [row.dropna().tolist() for _, row in grid.iloc[:_SEARCHED_ROWS].iterrows()]
    names = [{cell for cell in row if cell not in MISSING_WORDS} for row in rows]
    scores = [len(row) - 2 * count_numbers(row) for row in names]
    full = [position for position, row in enumerate(rows) if len(row) > max(map(len, rows)) / 2]
    position = max(full, key=scores.__getitem__)
    # Names may be numbers too, such as the days of visits. The others then give the header away.
    above = _names_above_numbers(grid.iloc[:_SEARCHED_ROWS])
    likeliest = max(full, key=above.__getitem__)
    if count_numbers(rows[position]) and above[likeliest] and (scores[position] < 0 or likeliest < position):
        return likeliest
    if scores[position] < 0:
        if len(rows[0]) == 1 and scores[0] > 0 and max(map(len, rows)) == 2:
            raise InputError(
                f"{findings.source} has one name above rows of two fields. If it is one column with decimal "
                'commas, set separator = ";". Otherwise give each column a name.'
            )
        raise InputError(f"{findings.source} has no header. Add a first row with the columns' names.")
    return position


def _without_remarks(body: pd.DataFrame, header: pd.Series, findings: Findings) -> pd.DataFrame:
    """Drop repeated headers, a row of units, and totals and footnotes below the data."""
    first, names = header.first_valid_index(), header.dropna().tolist()
    repeats = body[body[first] == header[first]]
    remarks = [label for label, row in repeats.iterrows() if row.dropna().tolist() == names]
    if len(body) > 1 and _is_units_row(body.iloc[0].dropna().tolist()):
        remarks.append(body.index[0])
    for label, row in body.iloc[: -_SEARCHED_ROWS - 1 : -1].iterrows():
        cells = row.dropna().tolist()
        footnote = len(cells) == 1 and header.count() > 1 and _FOOTNOTE.fullmatch(cells[0])
        if not footnote and not _SUMMARY.fullmatch(cells[0]):
            break
        remarks.append(label)
    if remarks:
        rows = named_rows(body[body.index.isin(remarks)].bfill(axis=1).iloc[:, 0])
        findings.note(f"Skipped {rows} of {findings.source}: a heading, total or footnote is not data.")
    return body.drop(index=remarks)


def _is_units_row(cells: list[str]) -> bool:
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return units > len(cells) / 2 and not count_numbers(cells)


def _aligned(header: pd.Series, body: pd.DataFrame, lengths: pd.Series, findings: Findings) -> pd.Series:
    """The header over its own columns, once the rows are seen to have its number of fields."""
    width, fields = lengths.at[header.name], lengths[body.index]
    named = np.flatnonzero(header.notna())[-1] + 1
    beyond = body.iloc[:, width:].notna().any(axis=1)
    # R's write.table gives the row names no heading. A separator after each row leaves that field empty.
    if width > 1 and (fields == width + 1).all() and beyond.any() and body[0].nunique() == len(body):
        return header.shift(1)
    problem = f"There are more fields than the header's {width}"
    findings.fault_rows(fields, beyond, problem, "Quote any value that contains the separator.")
    problem = f"There are fewer fields than the header's {named}"
    remedy = "Give each row a separator for every column, and check that the file is not cut short."
    findings.fault_rows(fields, fields < named, problem, remedy)
    findings.raise_faults()
    return header


def _named(body: pd.DataFrame, header: pd.Series, findings: Findings) -> pd.DataFrame:
    unnamed = header.isna() & body.notna().any()
    # A first column without a name holds the row names of R or pandas.
    if others := [position + 1 for position in np.flatnonzero(unnamed) if position]:
        findings.note(f"Skipped the columns of {findings.source} that have no name: {listed(others)}.")
    names = [" ".join(name.split()) for name in header.dropna()]
    return body.loc[:, header.notna()].set_axis(names, axis=1)

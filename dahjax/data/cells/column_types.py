"""Giving each column its type: missing values, numbers as people write them, and yes or no."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from itertools import takewhile

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import find_column
from dahjax.data.cells.dates import on_dates
from dahjax.data.cells.table_layout import tidy_column
from dahjax.data.cells.values import MISSING_WORDS, YES_NO, among, as_list, by_level, check_choice
from dahjax.data.findings import Findings, counted, listed, named_rows

_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in _OTHER_MARK.items()
}
# Leading zeros, or more digits than a float holds, mark a code and not a quantity.
_CODE = re.compile(r"0\d+|\d{16,}")
_WHOLE_WITH_POINT = re.compile(r"(\d+)[.,]0+")
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,17}", re.ASCII)


def typed_table(
    table: pd.DataFrame,
    findings: Findings,
    identifiers: Collection[str],
    decimal: str | None,
    separator: str | None,
) -> pd.DataFrame:
    """`table` with numbers for the text that spells them. The `identifiers` keep their spelling."""
    check_choice("decimal", decimal, _OTHER_MARK, optional=True)
    texts = {
        name: pd.factorize(_telling_cells(cells))
        for name, cells in table.items()
        if cells.dtype == object and name not in identifiers
    }
    levels = {name: list(map(_plain, found.tolist())) for name, (_, found) in texts.items()}
    marks = {name: _possible_marks(found) for name, found in levels.items()}
    evident = {found[0] for found in marks.values() if len(found) == 1}
    typed = table.copy(deep=False)
    for name in table:
        if name in identifiers:
            typed[name] = identifier_column(table[name])
        elif name in texts:
            mark = decimal or _decimal_mark(
                table[name], levels[name], marks[name], evident, separator, findings
            )
            typed[name] = _typed_column(table[name], texts[name][0], levels[name], mark)
        if name not in identifiers and typed[name].dtype.kind in "fb":
            typed[name] = _integers_if_whole(typed[name].astype("float64"))
    return typed


def _telling_cells(cells: pd.Series) -> pd.Series:
    """All the cells, or just the first if it shows that they are not all numbers, as a date does."""
    first = cells.iloc[:1]
    is_text = any(all(_number(_plain(cell), mark) is None for mark in _OTHER_MARK) for cell in first.dropna())
    return first if is_text else cells


def _plain(cell: object) -> str:
    """The text of a cell, with full-width digits and a typeset minus made ordinary."""
    text = str(cell)
    if text.isascii() or re.search("[²³¹\u2070-\u209f]", text):
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _possible_marks(levels: list[str]) -> list[str]:
    return [mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, levels))]


def _decimal_mark(
    cells: pd.Series,
    levels: list[str],
    possible: list[str],
    evident: set[str],
    separator: str | None,
    findings: Findings,
) -> str:
    """The mark that this column shows, else the one that the other columns show."""
    if len(possible) == 1:
        return possible[0]
    if len(evident) == 1:
        return next(iter(evident))
    # 1.234 is a fraction unless semicolons or other columns suggest a land of decimal commas.
    doubtful = ",." if separator == ";" or evident else ","
    unclear = [level for level in levels if possible and any(mark in level for mark in doubtful)]
    if unclear:
        findings.fault(
            f"{cells.name} may hold decimals or thousands in {named_rows(cells[cells.isin(unclear)])}. "
            'Set decimal to "." or ",".'
        )
    return "."


def _number(text: str, mark: str) -> float | None:
    if _NUMBERS[mark].fullmatch(text):
        return float(re.sub(f"[{_OTHER_MARK[mark]} '\u2019]", "", text).replace(mark, "."))
    return YES_NO.get(text.casefold())


def _typed_column(cells: pd.Series, codes: np.ndarray, levels: list[str], mark: str) -> pd.Series:
    values = list(takewhile(lambda value: value is not None, (_number(level, mark) for level in levels)))
    if len(values) == len(levels) and not any(map(_CODE.fullmatch, levels)):
        return pd.Series(np.array([*values, np.nan])[codes], index=cells.index)
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("date", "datetime"):
        return cells
    if mark == ",":  # the numbers among other text take a point, so that only that text is at fault
        cells = pd.Series(by_level(cells, _with_point, None), index=cells.index, dtype=object)
    labels = cells if kind == "string" else by_level(cells, _label, None)
    return pd.Series(labels, index=cells.index, dtype="str")


def _with_point(cell: object) -> object:
    value = _number(cell, ",") if isinstance(cell, str) and re.search("[.,]", cell) else None
    return cell if value is None else f"{value:.15g}"


def _label(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _integers_if_whole(values: pd.Series) -> pd.Series:
    whole = (np.rint(values) == values) & (values.abs() < 2**53)
    return values.astype("int64") if whole.all() else values


def identifier_column(cells: pd.Series) -> pd.Series:
    """Integers if every identifier is a plain one, else text, so that 007 and 1.10 stay as they are."""
    if cells.dtype.kind in "iu" and cells.notna().all():
        return cells
    codes, found = pd.factorize(cells)
    levels = [_label(level) for level in found.tolist()]
    if all(_WHOLE_WITH_POINT.fullmatch(level) for level in levels):
        levels = [re.split("[.,]", level)[0] for level in levels]
    if (codes >= 0).all() and all(map(_PLAIN_INTEGER.fullmatch, levels)):
        return pd.Series(np.array(levels, dtype=np.int64)[codes], index=cells.index)
    return pd.Series(np.array([*levels, None], dtype=object)[codes], index=cells.index, dtype="str")


def without_missing_words(table: pd.DataFrame, keep_na: object) -> pd.DataFrame:
    """`table` with its text tidied and held as objects. NA and the like are missing, but in `keep_na`."""
    literal = [find_column(table, name, "keep_na") for name in as_list(keep_na)]
    table = table.copy(deep=False)
    for name, dtype in table.dtypes.items():
        if dtype.kind == "O" and not isinstance(dtype, pd.CategoricalDtype):
            cells = tidy_column(table[name])
            table[name] = cells if name in literal else cells.mask(cells.isin(MISSING_WORDS), None)
    return table


def without_missing_codes(
    table: pd.DataFrame, missing_values: object, identifiers: Collection[str], findings: Findings
) -> pd.DataFrame:
    """`table` with the user's codes made missing. Codes given for no one column spare the identifiers."""
    if isinstance(missing_values, Mapping):
        codes = {
            find_column(table, name, "missing_values"): values for name, values in missing_values.items()
        }
    else:
        codes = {name: missing_values for name in table.columns if name not in identifiers}
    table = table.copy(deep=False)
    for name, values in codes.items():
        if not (values := as_list(values)):
            continue
        with_comma = [
            f"{value:g},{'0' * zeros}" for value in values if isinstance(value, int) for zeros in (1, 2)
        ]
        coded = among(table[name], values + with_comma) | on_dates(table[name], values)
        if coded.any():
            seen = listed(table[name][coded].unique())
            findings.note(f"Read {seen} as missing in {counted(coded.sum(), 'row')} of {name}.")
            table[name] = table[name].mask(coded)
    return table

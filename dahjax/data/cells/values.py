"""The meaning of single cells: numbers, whole days, yes and no, and equality with a user's value."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from dahjax.data.findings import FILE_ROW, Findings, counted, listed
from dahjax.errors import InputError, suggest

YES_NO = {"yes": 1, "no": 0, "true": 1, "false": 0}
_FLAGS = YES_NO | {"1": 1, "0": 0, "y": 1, "n": 0, "t": 1, "f": 0}
# "None" is left out as an ordinary level of a factor, and "Nan" and "Nat" as names.
MISSING_WORDS = frozenset(
    case(word)
    for word in ["na", "n/a", "#n/a", "<na>", "NaN", "NaT", "null", "#null!", ".", "\\N"]
    for case in (str, str.lower, str.upper, str.title)
) - {"Nan", "Nat"}
# What stands in a workbook's cell that has no value of its own. The first is followed by the cell's address.
NOT_CALCULATED, MERGED_ACROSS = "#FORMULA in ", "#MERGED"
_DECIMAL = re.compile(r"[+-]?\d+(\.\d*)?")
_ROUNDINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "up": np.ceil,
    "down": np.floor,
    "nearest": lambda days: np.floor(days + 0.5),
}


def check_choice(name: str, value: object, choices: Iterable[str], *, optional: bool = False) -> None:
    if (not isinstance(value, str) or value not in choices) and not (optional and value is None):
        raise InputError(f"{name} is {value!r}. {suggest(value, choices)}")


def check_shared_options(rounding: str | None, **switches: object) -> None:
    check_choice("rounding", rounding, _ROUNDINGS, optional=True)
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Give true or false.")


def as_list(values: object) -> list[object]:
    """One value or several, as a list."""
    if isinstance(values, Iterable) and pd.api.types.is_list_like(values):
        return list(values)
    return [] if values is None else [values]


def spelling(value: object) -> str:
    """One spelling for values that people take as equal: 1, 1.0, "01", True and "Yes"; "UK" and "uk"."""
    text = " ".join(unicodedata.normalize("NFKC", str(value)).casefold().split())
    if _DECIMAL.fullmatch(text) and len(text) < 40:
        whole, _, fraction = text.partition(".")
        return f"{int(whole)}" if not fraction.strip("0") else repr(float(text))
    return str(YES_NO.get(text, text))


def by_level(cells: pd.Series, function: Callable[[object], object], missing: object) -> np.ndarray:
    """`function` of every cell, called once for each distinct value."""
    codes, levels = pd.factorize(cells)
    dtype = object if missing is None else type(missing)
    return np.array([*map(function, levels.tolist()), missing], dtype=dtype)[codes]


def among(cells: pd.Series, values: object) -> np.ndarray:
    """Which cells equal one of `values`. A labelled cell equals both its label and its code."""
    labels = cells.attrs.get("value_labels", {}).get(cells.name, {})
    by_code = {spelling(code): label for code, label in labels.items()}
    # "Yes" is spelt as 1 is, but means the label and not whatever has the code 1.
    wanted = {
        spelling(value if str(value).casefold() in YES_NO else by_code.get(spelling(value), value))
        for value in as_list(values)
    }
    return by_level(cells, lambda level: spelling(level) in wanted, False)


def has_values(cells: pd.Series, findings: Findings) -> bool:
    """Whether a column that is about to be used is free of a workbook's cells without a value."""
    if cells.dtype.kind != "O" or cells.index.name != FILE_ROW:
        return True
    marks = (NOT_CALCULATED, MERGED_ACROSS)
    marked = [isinstance(cell, str) and cell.startswith(marks) for cell in cells.tolist()]
    if not any(marked):
        return True
    text = cells[marked].astype("str")
    formulas, merged = text[text.str.startswith(NOT_CALCULATED)], text[text == MERGED_ACROSS]
    if len(formulas):
        places = listed(formulas.str.removeprefix(NOT_CALCULATED)).replace("'", "")
        findings.fault(
            f"{cells.name} has a formula with no saved value in cell {places}. "
            "Open the workbook in a spreadsheet, recalculate it and save it."
        )
    problem = f"{cells.name} is merged with the column before it"
    findings.fault_rows(merged.where(merged == ""), np.ones(len(merged)), problem, "Give each its own cell.")
    return formulas.empty and merged.empty


def flags(cells: pd.Series, words: Mapping[str, int] | None = None) -> pd.Series:
    """1.0 for yes, 0.0 for no and NaN for anything else."""
    meanings = _FLAGS | dict(words or {})
    values = by_level(cells, lambda level: meanings.get(spelling(level), np.nan), np.nan)
    return pd.Series(values, index=cells.index)


def numbers(cells: pd.Series) -> pd.Series:
    """The cells as floats, NaN where one is missing or no finite number. A duration is in days."""
    if cells.dtype.kind == "m":
        return pd.to_timedelta(cells) / pd.Timedelta(days=1)
    if cells.dtype.kind in "Mb":
        return pd.Series(np.nan, index=cells.index)
    values = pd.to_numeric(cells.astype(object) if cells.dtype.kind == "O" else cells, errors="coerce")
    values = values.astype("float64")
    return values.where(np.isfinite(values))


def day_counts(cells: pd.Series, name: str, findings: Findings) -> pd.Series:
    """The cells as numbers of days, NaN where one is missing or at fault."""
    days = numbers(cells)
    remedy = "Correct it, or list it in missing_values if it is a code for a missing value."
    findings.fault_rows(cells, cells.notna() & days.isna(), f"{name} is not a number of days", remedy)
    findings.fault_rows(cells, days < 0, f"{name} is negative", remedy)
    return days.where(days >= 0)


def whole_days(days: pd.Series, name: str, rounding: str | None, findings: Findings) -> pd.Series:
    """`days` rounded by the user's rule. A fraction is a fault if there is no rule."""
    # A spreadsheet's 7.0000000001 is 7 days, and must not be rounded up to 8.
    nearest = np.rint(days)
    fractional = (days - nearest).abs() > 1e-7
    if rounding is None:
        remedy = 'Set rounding to "up", "down" or "nearest" where the data are read.'
        findings.fault_rows(days, fractional, f"{name} is not a whole number of days", remedy)
        return nearest
    if fractional.any():
        how = "to the nearest day" if rounding == "nearest" else rounding
        findings.routine(f"Rounded {name} {how} in {counted(fractional.sum(), 'row')}.")
    return nearest.mask(fractional, _ROUNDINGS[rounding](days.to_numpy()))

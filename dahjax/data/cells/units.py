"""Times counted in hours or minutes, and the signs that they were taken for days."""

import re

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import MISSING_CODES, words_of
from dahjax.data.cells.values import check_choice, numbers
from dahjax.data.findings import Findings

_IN_A_DAY = {"days": 1, "hours": 24, "minutes": 1_440, "seconds": 86_400}
_NAMED = {"hours": r"hours?|hrs?", "minutes": r"minutes?|mins", "seconds": r"seconds|secs"}
# Few cohorts have a median stay of seven weeks, and few one under two days.
_LONGEST_LIKELY_MEDIAN = 48


def in_days(cells: pd.Series, unit: object, findings: Findings) -> pd.Series:
    """`cells` with the numbers turned from `unit` into days. Dates, durations and words stay as they are."""
    check_choice("time_unit", unit, _IN_A_DAY, optional=True)
    if unit in (None, "days") or cells.dtype.kind in "mM":
        return cells
    values = numbers(cells)
    if values.isna().all():
        return cells
    findings.routine(f"Read {cells.name} as {unit}.")
    coded = values.isin(MISSING_CODES)
    coded &= not (values[~coded] < 0).any()
    days = values.where(coded, values / _IN_A_DAY[str(unit)])  # a code must still be seen as one
    return days if values.count() == cells.count() else days.astype(object).where(values.notna(), cells)


def named_unit(name: object) -> str | None:
    """The unit other than days that a column's name states."""
    return next((unit for unit, sign in _NAMED.items() if re.search(rf"\b({sign})\b", words_of(name))), None)


def note_likely_unit(name: object, stays: np.ndarray, findings: Findings) -> None:
    """Warn if the initial `stays`, read as days from the column `name`, look like a smaller unit."""
    stays = stays[np.isfinite(stays)]
    if not len(stays):
        return
    median = float(np.median(stays))
    unit = named_unit(name)
    if unit is None and median >= _LONGEST_LIKELY_MEDIAN and not re.search(r"\bdays?\b", words_of(name)):
        unit = next((unit for unit in _NAMED if median / _IN_A_DAY[unit] < _LONGEST_LIKELY_MEDIAN), None)
    if unit:
        findings.note(
            f"{name} was read as days, which makes the median initial stay {median:,.0f} days. It may be in "
            f'{unit}, which gives {median / _IN_A_DAY[unit]:.1f}. If so, set time_unit to "{unit}", and a '
            'rounding. If not, set time_unit to "days".'
        )

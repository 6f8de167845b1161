"""Columns of dates, date-times or study days, brought to one scale of days."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dahjax.data.cells.clocks import minutes_ahead
from dahjax.data.cells.column_names import MISSING_CODES
from dahjax.data.cells.dates import DATE_ORDERS, WrittenDates, days_since_epoch, evident_order, half_swapped
from dahjax.data.cells.units import in_days
from dahjax.data.cells.values import check_choice, numbers, whole_days
from dahjax.data.findings import Findings

DATES, SERIALS, STUDY_DAYS = "dates", "serial day numbers", "study days"
# Each program's day 0, in days since 1970.
ORIGINS = {"excel": -25_569, "sas": -3_653, "stata": -3_653, "r": 0}
_ORIGIN_OF_FORMAT = {"xpt": "sas", "sas7bdat": "sas", "dta": "stata"}
_SERIALS = (10_000, 200_000)
_COMPACT_DATES = (18_000_101, 99_991_231)
_IF_CODE = "Correct it, or list it in missing_values if it stands for no date."
_IF_MINUTES = "If the times are in minutes or seconds, set time_unit."


@dataclass(frozen=True)
class Times:
    """A column's `cells`, and as `days` on its `scale`: NaN where a cell is empty or at fault.

    `ahead` is the minutes by which a time's zone is ahead of UTC. `marks` is 1 for a placeholder in the
    far future, and -1 for one in the past.
    """

    cells: pd.Series
    days: np.ndarray
    scale: str | None
    findings: Findings
    ahead: np.ndarray | float = np.nan
    marks: np.ndarray | int = 0

    @property
    def placeholder(self) -> np.ndarray:
        return np.broadcast_to(self.marks != 0, len(self.cells))

    @property
    def empty(self) -> np.ndarray:
        return self.cells.isna().to_numpy()

    def fault(self, wrong: np.ndarray, problem: str, remedy: str) -> None:
        self.findings.fault_rows(self.cells, wrong, f"{self.cells.name} {problem}", remedy)


class TimeColumns:
    """One table's columns of times, by role. The first is the earliest in each row."""

    def __init__(self, columns: Mapping[str, pd.Series]) -> None:
        self.columns = {role: _compact_dates_as_text(cells) for role, cells in columns.items()}
        self.written = {
            role: WrittenDates(cells) for role, cells in self.columns.items() if _is_written(cells)
        }

    def dates(self, order: str, origin: str | None = None) -> dict[str, np.ndarray]:
        """The columns that hold dates, as days when the text is read in `order`."""
        found = {}
        for role, cells in self.columns.items():
            if role in self.written:
                found[role] = self.written[role].days[order]
                if origin and (unread := np.isnan(found[role]) & cells.notna().to_numpy()).any():
                    serials = numbers(cells.where(unread).astype("str"))
                    found[role] = np.fmin(
                        found[role], serials.where(serials.between(*_SERIALS)) + ORIGINS[origin]
                    )
                    found[role] = np.asarray(found[role])
            elif cells.dtype.kind == "M":
                found[role] = days_since_epoch(cells)
        return found

    def read(
        self,
        wanted: np.ndarray,
        beside: "TimeColumns",
        findings: Findings,
        *,
        date_order: str | None,
        date_origin: str | None,
        time_unit: str | None,
        rounding: str | None,
    ) -> dict[str, Times]:
        """The `wanted` rows. All the rows, and the table `beside` this one, help to show the dates' order."""
        check_choice("date_order", date_order, DATE_ORDERS, optional=True)
        check_choice("date_origin", date_origin, ORIGINS, optional=True)
        origin = date_origin or _ORIGIN_OF_FORMAT.get(findings.source.rpartition(".")[2].lower())

        def every_date(order: str) -> np.ndarray:
            return np.concatenate([*self.dates(order).values(), *beside.dates(order).values()])

        self._check_swaps(origin, findings)
        order = date_order or evident_order(self.written.values(), every_date, findings)
        times = {}
        for role, cells in self.columns.items():
            cells = cells[wanted]
            if role in self.written:
                times[role] = _from_text(self.written[role], wanted, order, origin, findings)
            elif cells.dtype.kind == "M" and self.columns[role].notna().any():
                times[role] = Times(cells, days_since_epoch(cells), DATES, findings, minutes_ahead(cells))
            else:
                times[role] = _from_numbers(in_days(cells, time_unit, findings), origin, rounding, findings)
        return times

    def _check_swaps(self, origin: str | None, findings: Findings) -> None:
        day_first, month_first = self.dates("dmy", origin), self.dates("mdy", origin)
        swapped = half_swapped(list(zip(day_first.values(), month_first.values(), strict=True)))
        for role, wrong in zip(day_first, swapped, strict=True):
            problem = (
                f"{self.columns[role].name} has true dates up to the 12th of a month, and later dates are "
                "text, so a spreadsheet has probably swapped their days and months"
            )
            remedy = "Export the dates again, all written like 2024-01-31."
            findings.fault_rows(self.columns[role], wrong, problem, remedy)


def _compact_dates_as_text(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "iuf" and cells.between(*_COMPACT_DATES).sum() > cells.count() / 2:
        return cells.map("{:.15g}".format, na_action="ignore").astype(object)
    return cells


def _is_written(cells: pd.Series) -> bool:
    """Whether the column is of dates in text, and not of numbers with a stray word among them."""
    if cells.dtype.kind != "O":
        return False
    sample = cells.dropna().iloc[:1000].astype("str")
    return bool(numbers(sample).between(-_SERIALS[1], _SERIALS[1]).sum() < len(sample) / 2)


def _from_text(
    dates: WrittenDates, wanted: np.ndarray, order: str | None, origin: str | None, findings: Findings
) -> Times:
    cells = dates.cells[wanted]
    readings = np.array([days[wanted] for days in dates.days.values()])
    days = dates.days[order][wanted] if order else np.full(len(cells), np.nan)
    ahead = dates.ahead[wanted] if isinstance(dates.ahead, np.ndarray) else np.nan
    times = Times(cells, days, DATES if cells.notna().any() else None, findings, ahead)
    unread = np.isnan(readings).all(axis=0) & ~times.empty
    if order:
        problem = f"is not in the order {DATE_ORDERS[order]}"
        times.fault(np.isnan(days) & ~unread & ~times.empty, problem, "Correct it, or set date_order.")
    serials = numbers(cells[unread].astype("str")).to_numpy()
    is_serial = (serials >= _SERIALS[0]) & (serials <= _SERIALS[1])
    if origin:
        days[unread] = np.where(is_serial, serials + ORIGINS[origin], np.nan)
        unread &= np.isnan(days)
    remedy = f"Write it like 2024-01-31{', or set date_origin' if is_serial.any() else ''}."
    times.fault(unread, "is not a full date", f"{remedy} List a code for no date in missing_values.")
    return times


def _from_numbers(cells: pd.Series, origin: str | None, rounding: str | None, findings: Findings) -> Times:
    values = numbers(cells.astype(object).where(cells.notna(), None) if cells.dtype.kind == "O" else cells)
    is_serial = values.between(*_SERIALS)
    serial = is_serial.sum() > values.count() / 2
    valid = is_serial if serial else values.abs() < _SERIALS[0]
    problem = f"{cells.name} is neither a date nor a {'serial day number' if serial else 'study day'}"
    findings.fault_rows(cells, cells.notna() & ~valid, problem, f"{_IF_CODE} {_IF_MINUTES}")
    values = values.where(valid)
    if serial and not origin and values.min() >= 100_101:
        as_dates = pd.to_datetime(
            values.dropna().astype("int64").astype("str"), format="%y%m%d", errors="coerce"
        )
        if as_dates.notna().all():
            problem = f"{cells.name} looks like dates with a two-digit year"
            findings.fault_rows(cells, valid, problem, "Write them like 2024-01-31, or set date_origin.")
    if serial:
        days = values.to_numpy().round(6) + ORIGINS.get(origin or "", 0)
        return Times(cells, days, DATES if origin else SERIALS, findings)
    # A true day -99 or 999 has neighbours, and a code stands alone.
    coded = values.isin([*MISSING_CODES, 999, 9999])
    others = values[~coded]
    coded &= (values < 2 * min(0, others.min())) | (values > 2 * max(0, others.max()))
    findings.fault_rows(cells, coded, f"{cells.name} has what looks like a missing-value code", _IF_CODE)
    days = whole_days(values.mask(coded), str(cells.name), rounding, findings).to_numpy()
    return Times(cells, days, STUDY_DAYS if values.notna().any() else None, findings)


def study_days(times: Times, index: np.ndarray, index_scale: str | None) -> np.ndarray:
    """The whole days from each row's `index` day to its time."""
    if times.scale is None or index_scale is None or times.scale == index_scale:
        return np.floor(times.days) - np.floor(index)
    if times.scale == STUDY_DAYS:
        years = (times.days >= 1900) & (times.days <= 2300)
        if (years | np.isnan(times.days)).all():
            times.fault(years, "looks like a year", "Give the full date.")
        times.findings.routine(f"Read {times.cells.name} as study days, where day 0 is the index date.")
        return np.where(np.isnan(index), np.nan, times.days)
    remedy = (
        f"Give dates for day 0 too, or study days throughout. {_IF_MINUTES}"
        if index_scale == STUDY_DAYS
        else 'Set date_origin to the program that wrote the numbers: "excel", "sas", "stata" or "r".'
    )
    times.findings.fault(f"{times.cells.name} holds {times.scale}, but day 0 is in {index_scale}. {remedy}")
    return np.full(len(index), np.nan)

"""Dates as people write them. Where the order of day and month is in doubt, the user is asked."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from dahjax.data.cells.clocks import date_and_time
from dahjax.data.findings import Findings, shown

DATE_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
EPOCH = datetime.date(1970, 1, 1)

_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2})?)?"
# How databases and spreadsheets show a date of 0, which is a placeholder like any other.
_ZERO = r"(0000-00-00|00?/00?/0000|00?/0?1/1900|0?1/00?/1900)( 00:00(:00)?)?|00:00:00"
_PADDING = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|[年月日년월일]")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_FIELD = re.compile(r"\d{1,9}|[^\d\s,./\-]+")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, len(name))
}
# Five true dates all fall in the first twelve days of their months one time in a hundred.
_TELLING = 5
# From 1971 to 2400, which leaves out the usual placeholders.
_PLAUSIBLE = (365, 157_000)


def days_since_epoch(stamps: pd.Series) -> np.ndarray:
    """Days since 1970, with the time of day as a fraction."""
    local = pd.DatetimeIndex(stamps).tz_localize(None)
    return (local.to_numpy("datetime64[s]") - np.datetime64(EPOCH, "s")) / np.timedelta64(1, "D")


class WrittenDates:
    """A column of text, read as dates in each order of day, month and year."""

    def __init__(self, cells: pd.Series) -> None:
        self.cells = cells
        codes, levels = pd.factorize(cells)
        texts = pd.Series(levels).astype("str")
        if (zero := texts.str.fullmatch(_ZERO)).any():
            texts = texts.mask(zero, "1899-12-30")
        iso = texts.str.fullmatch(_ISO).to_numpy(bool)
        days = np.full((len(texts) + 1, len(DATE_ORDERS)), np.nan)
        stamps = pd.to_datetime(texts[iso], format="ISO8601", errors="coerce")
        days[np.flatnonzero(iso)] = days_since_epoch(stamps)[:, None]
        ahead = np.full(len(texts) + 1, np.nan)
        if not iso.all():
            dates, fractions, offsets = zip(*map(date_and_time, texts[~iso].tolist()), strict=True)
            date_codes, distinct = pd.factorize(np.array(dates, dtype=object))
            readings = np.array([_readings(date) for date in distinct])
            days[np.flatnonzero(~iso)] = readings[date_codes] + np.array(fractions)[:, None]
            ahead[np.flatnonzero(~iso)] = offsets
        self.days = dict(zip(DATE_ORDERS, days[codes].T, strict=True))
        self.ahead = ahead[codes] if np.isfinite(ahead).any() else np.nan


def on_dates(cells: pd.Series, values: Sequence[object]) -> np.ndarray:
    """Which cells fall on a date among `values`, however either is typed or written."""
    found = np.zeros(len(cells), dtype=bool)
    given = [str(value) for value in values if isinstance(value, str | datetime.date | np.datetime64)]
    if not given or cells.dtype.kind not in "OM":
        return found
    codes = WrittenDates(pd.Series(given))
    days = np.floor(list(codes.days.values()))
    # A code such as 01/02/2024 names two days, and only matches its own spelling.
    days = np.unique(days[:, np.fmin.reduce(days[:2]) == np.fmax.reduce(days[:2])][:2])
    if not np.isfinite(days).any():
        return found
    if cells.dtype.kind == "M":
        return np.isin(np.floor(days_since_epoch(cells)), days)
    first, second, _ = np.floor(list(WrittenDates(cells).days.values()))
    return np.isin(np.fmin(first, second), days) & (np.fmin(first, second) == np.fmax(first, second))


def _turned(days: np.ndarray) -> np.ndarray:
    """The same days with day and month exchanged, or NaN after the 12th."""
    dates = np.floor(days).astype("datetime64[D]")
    months, years = dates.astype("datetime64[M]"), dates.astype("datetime64[Y]")
    day, month = (dates - months).astype(np.int64), (months - years).astype(np.int64)
    turned = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    return np.where(np.isfinite(days) & (day < 12), turned.astype(np.int64), np.nan)


def half_swapped(columns: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """For each column, the cells that a spreadsheet in the other order seems to have made into dates.

    It converts what it can, up to the 12th of a month, and leaves the later days as text. A column is
    given as its days when read day first and month first. The first column is the earliest in a row.
    """
    if not any((np.isnan(one) != np.isnan(other)).any() for one, other in columns):
        return [np.zeros(len(one), dtype=bool) for one, _ in columns]
    one, other = np.array(columns).transpose(1, 0, 2)
    days = np.floor(np.fmin(one, other))
    turned, left = _turned(days), np.isnan(one) != np.isnan(other)
    converted = (one == other) & (days > _PLAUSIBLE[0]) & (days < _PLAUSIBLE[1])
    # Such a spreadsheet leaves no date that it could have read, and makes none after the 12th.
    against = (np.isfinite(one + other) & (one != other)) | (converted & np.isnan(turned))
    suspect = ~against.any(axis=1) & left.any(axis=1) & converted.any(axis=1)
    if not (suspect.any() or against.any()) and len(np.unique(days[converted])) >= _TELLING:
        suspect[:] = True  # no one column shows it, but together they do
    changed = converted & (turned != days) & suspect[:, None]
    meant = np.where(changed, turned, days)
    # A few dates are cleared if exchanging them back would put an end before its start.
    if changed.sum() < _TELLING and (meant[1:] < meant[0]).any() and not (days[1:] < days[0]).any():
        changed[:] = False
    return list(changed)


def _years(days: np.ndarray) -> int:
    return len(np.unique(days[np.isfinite(days)].astype("datetime64[D]").astype("datetime64[Y]")))


def evident_order(
    columns: Iterable[WrittenDates], every_date: Callable[[str], np.ndarray], findings: Findings
) -> str | None:
    """The order in which most of a table's dates exist. A tie that changes any date is a fault.

    `every_date` gives all the study's dates as they are in an order.
    """
    columns = list(columns)
    valid = {order: sum(np.isfinite(dates.days[order]).sum() for dates in columns) for order in DATE_ORDERS}
    best, *rivals = [order for order in DATE_ORDERS if valid[order] == max(valid.values())]
    for rival in rivals:
        for dates in columns:
            one, other = dates.days[best], dates.days[rival]
            differ = (one != other) & ~(np.isnan(one) & np.isnan(other))
            if rival == "ymd" and differ.any():
                # 25/03/24 may start with its year. Days taken for years scatter a study over decades.
                text = dates.cells[differ].astype("str")
                scatter = _years(every_date(rival)) - _years(every_date(best))
                named = text.str.contains("[A-Za-z]{3}.*[0-9]").all()
                if scatter >= (not named) and not text.str.contains(r"^\d+-\d").any():
                    findings.routine(f"Read {dates.cells.name} as {DATE_ORDERS[best]}.")
                    continue
            if differ.any():
                problem = f"{dates.cells.name} may be {DATE_ORDERS[best]} or {DATE_ORDERS[rival]}"
                remedy = f"Set date_order to {shown(best)} or {shown(rival)}."
                findings.fault_rows(dates.cells, differ, problem, remedy)
                return None
    return best


def _readings(text: str) -> list[float]:
    """The day that `text` names in each of the orders."""
    compact = _COMPACT.fullmatch(text)
    fields = list(compact.groups()) if compact else _FIELD.findall(_PADDING.sub(" ", text.casefold()))
    if len(fields) != 3:
        return [np.nan] * len(DATE_ORDERS)
    if (len(fields[0]) == 4 and fields[0].isdecimal()) or re.match(r"\d+ ?[年년]", text):
        orders = ["ymd"] * len(DATE_ORDERS)
    elif fields[0] in _MONTHS:
        orders = ["mdy"] * len(DATE_ORDERS)
    elif fields[1] in _MONTHS:
        orders = ["dmy", "dmy", "ymd" if len(fields[0]) == len(fields[2]) == 2 else "dmy"]
    else:
        orders = list(DATE_ORDERS)
    return [_day(*(fields[order.index(part)] for part in "ymd")) for order in orders]


def _day(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4) or len(day) > 2:
        return np.nan
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
        return (datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day)) - EPOCH).days
    except ValueError:
        return np.nan

"""Dates as people write them. Where the order of day and month is in doubt, the user is asked."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dahjax.data.findings import Findings, shown

DATE_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
EPOCH = datetime.date(1970, 1, 1)

_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2})?)?"
# A time zone is dropped: nights are counted by the clock on the ward.
_CLOCK = re.compile(
    r"(?:[T:]|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:Z|UTC|GMT|(?-i:[A-Z]{1,3}[SDE]T))? ?(?:[+-]\d\d(?::?\d\d)?)?$|(?<=\d)T\d\d$",
    re.IGNORECASE,
)
_PADDING = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|[年月日년월일]")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_FIELD = re.compile(r"\d{1,9}|[^\d\s,./\-]+")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, len(name))
}
# Five true dates all fall in the first twelve days of their months one time in a hundred.
_TELLING = 5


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
        iso = texts.str.fullmatch(_ISO).to_numpy(bool)
        days = np.full((len(texts) + 1, len(DATE_ORDERS)), np.nan)
        stamps = pd.to_datetime(texts[iso], format="ISO8601", errors="coerce")
        days[np.flatnonzero(iso)] = days_since_epoch(stamps)[:, None]
        if not iso.all():
            dates, fractions = zip(*map(_date_and_time, texts[~iso].tolist()), strict=True)
            date_codes, distinct = pd.factorize(np.array(dates, dtype=object))
            readings = np.array([_readings(date) for date in distinct])
            days[np.flatnonzero(~iso)] = readings[date_codes] + np.array(fractions)[:, None]
        self.days = dict(zip(DATE_ORDERS, days[codes].T, strict=True))
        self.half_converted = _half_converted(days[:-1], iso)


def _half_converted(readings: np.ndarray, iso: np.ndarray) -> bool:
    """Whether a spreadsheet in the other order made dates of the cells it could, and left the rest."""
    fitting_orders = np.isfinite(readings[~iso, :2]).sum(axis=1)
    if iso.all() or iso.sum() < _TELLING or (fitting_orders != 1).any():
        return False
    return bool((pd.to_datetime(readings[iso, 0], unit="D").day <= 12).all())


def evident_order(columns: Iterable[WrittenDates], findings: Findings) -> str | None:
    """The order in which most of a table's dates exist. A tie that changes any date is a fault."""
    columns = list(columns)
    valid = {order: sum(np.isfinite(dates.days[order]).sum() for dates in columns) for order in DATE_ORDERS}
    best, *rivals = [order for order in DATE_ORDERS if valid[order] == max(valid.values())]
    for rival in rivals:
        for dates in columns:
            one, other = dates.days[best], dates.days[rival]
            differ = (one != other) & ~(np.isnan(one) & np.isnan(other))
            # 25/03/24 is read as its writers mean it: nobody puts a short year first with slashes or points.
            if rival == "ymd" and differ.any():
                differ &= dates.cells.astype("str").str.contains(r"^\d+-", na=False).to_numpy(bool)
            if differ.any():
                problem = f"{dates.cells.name} may be {DATE_ORDERS[best]} or {DATE_ORDERS[rival]}"
                remedy = f"Set date_order to {shown(best)} or {shown(rival)}."
                findings.fault_rows(dates.cells, differ, problem, remedy)
                return None
    return best


def _date_and_time(text: str) -> tuple[str, float]:
    """The date's text, and the time as a fraction of a day: NaN if no clock shows it."""
    clock = _CLOCK.search(text)
    if clock is None:
        return text, 0.0
    hour, minute, second, half = clock.groups()
    hours, minutes, seconds = int(hour or 0), int(minute or 0), int((second or "0")[:2])
    if half:
        hours = hours % 12 + 12 * (half.lower() == "p") if hours <= 12 else hours
    exists = hours < 24 and minutes < 60 and seconds < 60
    return text[: clock.start()], (3600 * hours + 60 * minutes + seconds) / 86_400 if exists else np.nan


def _readings(text: str) -> list[float]:
    """The day that `text` names in each of the orders."""
    compact = _COMPACT.fullmatch(text)
    fields = list(compact.groups()) if compact else _FIELD.findall(_PADDING.sub(" ", text.casefold()))
    if len(fields) != 3:
        return [np.nan] * len(DATE_ORDERS)
    if len(fields[0]) == 4 and fields[0].isdecimal():
        orders = ["ymd"] * len(DATE_ORDERS)
    elif fields[0] in _MONTHS:
        orders = ["mdy"] * len(DATE_ORDERS)
    elif fields[1] in _MONTHS:
        orders = ["dmy"] * len(DATE_ORDERS)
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

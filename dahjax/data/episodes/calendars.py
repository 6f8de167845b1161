"""What only both tables together show about their dates: placeholders, and mixed time zones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dahjax.data.cells.clocks import MINUTES_A_DAY, on_one_clock
from dahjax.data.cells.times import DATES, ORIGINS, SERIALS, Times
from dahjax.data.findings import named_rows

IF_PLACEHOLDER = "Give the true date, or list the placeholder in missing_values."
# The zeros and the last days of programs and databases, and what people type for "unknown".
_STAND_INS = np.array(
    ["1901-01-01", "1904-01-01", "1959-12-31", "1960-01-01", "1969-12-31", "1970-01-01", "1999-09-09",
     "1999-12-31", "2079-06-06", "2222-02-02", "2222-02-22", "2262-04-11"],
    "datetime64[D]",
)  # fmt: skip
# A true date has others of the study within ten years. That spares data whose dates were shifted.
_ALONE = 3_653
_YEAR_2000 = 10_957


def _suspect(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which days may be placeholders, and which cannot be anything else."""
    dates = np.floor(days).astype("datetime64[D]")
    years = dates.astype("datetime64[Y]")
    year = years.astype(np.int64) + 1970
    at_the_turn = (dates == years) | (dates + 1 == years + 1)
    certain = (year < 1901) | (year > 2400)
    return certain | np.isin(dates, _STAND_INS) | (year == 2099) | (at_the_turn & (year >= 2040)), certain


def without_placeholders(columns: dict[str, Times]) -> dict[str, Times]:
    """The columns with their placeholders, such as 9999-12-31, taken out of `days` and marked."""
    for scale, origins in [(DATES, [0]), (SERIALS, set(ORIGINS.values()))]:
        dated = {role: times for role, times in columns.items() if times.scale == scale}
        days = pd.unique(np.floor(np.concatenate([[], *(times.days for times in dated.values())])))
        days = np.sort(days[np.isfinite(days)])
        suspect, certain = np.any([_suspect(days + origin) for origin in origins], axis=0)
        ordinary = days[~suspect]
        if len(ordinary):
            near = np.searchsorted(ordinary, days - _ALONE) < np.searchsorted(ordinary, days + _ALONE)
            certain = certain & (scale == DATES) | suspect & ~near
        middle = np.median(ordinary) if len(ordinary) else _YEAR_2000
        for role, times in dated.items():
            found = np.isin(np.floor(times.days), days[certain])
            marks = np.where(found, np.sign(times.days - middle), 0)
            columns = columns | {role: replace(times, days=np.where(found, np.nan, times.days), marks=marks)}
    return columns


def settle_placeholders(times: Times, harmless: np.ndarray | bool, meaning: str) -> None:
    """A placeholder is noted where it is `harmless` and can have only this `meaning`, and else a fault."""
    found = times.placeholder
    times.fault(
        found & ~np.asarray(harmless),
        "is a placeholder, such as 9999-12-31 or a date before 1901",
        IF_PLACEHOLDER,
    )
    if (noted := found & harmless).any():
        times.findings.note(
            f"Read the placeholder in {times.cells.name} as {meaning}: "
            f"{named_rows(times.cells[noted])} of {times.findings.source}."
        )


def on_clock_of_day_zero(
    columns: dict[str, Times], patient: np.ndarray, patients: int, from_index_date: bool
) -> dict[str, Times]:
    """Where offsets from UTC are mixed, every time as the clock of its patient's day 0 showed it."""
    zoned = {role: times for role, times in columns.items() if np.isfinite(times.ahead).any()}
    if not zoned or on_one_clock(
        np.concatenate([times.days for times in zoned.values()]),
        np.concatenate([np.asarray(times.ahead) for times in zoned.values()]),
    ):
        return columns
    findings = next(iter(zoned.values())).findings
    day_zero = zoned.get("index_date" if from_index_date else "start")
    if day_zero is None:
        findings.note(
            "The time zones differ, and day 0 has none, so each time was read as written. Nights are "
            "miscounted unless those are the wards' own clocks. Give day 0 its time and zone."
        )
        return columns
    clock = np.asarray(day_zero.ahead)
    if not from_index_date:
        order = np.argsort(day_zero.days - clock / MINUTES_A_DAY, kind="stable")
        clock = pd.Series(clock[order]).groupby(patient[order]).first().reindex(range(patients)).to_numpy()
    findings.note("The time zones differ, so nights are counted on the clock of each patient's day 0.")
    for role, times in zoned.items():
        minutes = np.nan_to_num((clock[patient] if role in ("start", "end") else clock) - times.ahead)
        columns = columns | {
            role: replace(times, days=(np.rint(times.days * 86_400) + 60 * minutes) / 86_400)
        }
    return columns

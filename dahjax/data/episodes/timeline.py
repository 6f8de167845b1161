"""Every patient's episodes, death and last contact as study days, checked against each other."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import check_identifiers, chosen_rows, complete_rows
from dahjax.data.cells.deaths import deaths
from dahjax.data.cells.times import STUDY_DAYS, Times, study_days
from dahjax.data.cells.units import note_likely_unit
from dahjax.data.cells.values import numbers
from dahjax.data.episodes.calendars import (
    IF_PLACEHOLDER,
    on_clock_of_day_zero,
    settle_placeholders,
    without_placeholders,
)
from dahjax.data.episodes.records import Table, away_from_home, owners
from dahjax.data.findings import counted, named_rows

_CORRECT = "Correct one of the two."
# This many records do not share an oddity by chance.
_MANY = 30
_LIFETIME = 110 * 365


@dataclass(frozen=True)
class Timeline:
    """The chosen patients, and their episodes away. A day that never comes is infinite."""

    patients: pd.DataFrame
    complete: np.ndarray
    death: np.ndarray
    last_contact: np.ndarray
    episode_rows: pd.Index
    patient: np.ndarray
    start: np.ndarray
    end: np.ndarray


def timeline(episodes: Table, patients: Table) -> Timeline:
    """The two tables on one scale. Their findings hold any faults, which the caller must raise."""
    request = patients.request
    chosen = chosen_rows(patients.frame, request.where, patients.roles, patients.findings)
    check_identifiers(patients["id"], patients.findings)
    owner = owners(episodes, patients)
    away = away_from_home(episodes, patients, np.where(chosen[owner], owner, -1))
    # A row with an id and nothing else is how some exports say "no episode".
    away &= episodes.frame.drop(columns=episodes.roles["id"]).notna().any(axis=1).to_numpy()
    patient = (np.cumsum(chosen) - 1)[owner[away]]
    frame = patients.frame[chosen]
    times = without_placeholders(episodes.times(away, patients) | patients.times(chosen, episodes))
    times = on_clock_of_day_zero(times, patient, len(frame), request.day_zero == "index_date")
    stays = {role: times[role] for role in ("start", "end")}
    events = {role: column for role, column in times.items() if role not in stays}

    index, scale, gaps = _index_days(patients, chosen, events, stays["start"], patient)
    days = {role: study_days(events[role], index, scale) for role in events if role != "index_date"}
    for role in days:
        events[role].fault(days[role] < 0, "is before day 0", _CORRECT)
    never = np.full(len(frame), np.nan)
    death = days.get("death_date", never)
    died = never
    if "died" in patients:
        codes = (request.death_value, request.alive_value)
        died = deaths(patients["died"], chosen, *codes, patients.findings).to_numpy()
        death = _death_days(patients, chosen, died, events, days, gaps)
    _settle_placeholders(times, died, request.day_zero == "index_date")
    start, end = (study_days(stays[role], index[patient], scale) for role in ("start", "end"))
    _check_codings(patients, stays, start, death)
    _check_episodes(stays["start"], stays["end"], start, end, death[patient], request.window)

    if stays["end"].scale == STUDY_DAYS and request.for_table("episodes", "time_unit") is None:
        opening = (start <= 0) & (end > 0)
        note_likely_unit(stays["end"].cells.name, end[opening], episodes.findings)
    if "death_date" in events:
        remedy = "Correct it, or list it in missing_values."
        events["death_date"].fault(days["death_date"] > _LIFETIME, "is over 110 years after day 0", remedy)

    # A death scores 0 whatever the stays were, unless a missing one may have been day 0.
    excused = (death <= request.window) & (request.death_rule == "zero") & (request.day_zero == "index_date")
    undated = stays["start"].cells.isna() & ~excused[patient] & ~(end < 0)
    complete = complete_rows(frame, gaps, request.drop_incomplete, patients.findings)
    complete[patient[_undated(undated, episodes)]] = False
    seen = events.get("last_contact")
    if seen and (blank := (seen.empty & np.isnan(death) & complete).sum()):
        patients.findings.note(
            f"Took {counted(blank, 'patient')} with no {seen.cells.name} as fully followed up."
        )
    death, last, start, end = (
        np.nan_to_num(day, nan=np.inf) for day in (death, days.get("last_contact", never), start, end)
    )
    return Timeline(frame, complete, death, last, stays["start"].cells.index, patient, start, end)


def _index_days(
    patients: Table, chosen: np.ndarray, events: dict[str, Times], start: Times, patient: np.ndarray
) -> tuple[np.ndarray, str | None, dict[str, pd.Series]]:
    """Each patient's day 0, its scale, and the gaps that leave a patient without an outcome."""
    ids, findings = patients["id"][chosen], patients.findings
    gaps = {str(ids.name): ids.isna()}
    if patients.request.day_zero == "first_admission":
        findings.routine("Day 0 is the date of each patient's first admission.")
        index = np.full(len(ids), np.nan)
        np.fmin.at(index, patient, start.days)
        gaps["first admission"] = pd.Series(np.bincount(patient, minlength=len(ids)) == 0)
        return index, start.scale, gaps
    if "index_date" in events:
        given = events["index_date"]
        return given.days, given.scale, gaps | {str(given.cells.name): given.cells.isna()}
    if any(times.scale not in (STUDY_DAYS, None) for times in (start, *events.values())):
        patients.require("index_date", ', or set day_zero to "first_admission"')
        return np.full(len(ids), np.nan), None, gaps
    return np.zeros(len(ids)), STUDY_DAYS, gaps


def _death_days(
    patients: Table,
    chosen: np.ndarray,
    died: np.ndarray,
    events: dict[str, Times],
    days: dict[str, np.ndarray],
    gaps: dict[str, pd.Series],
) -> np.ndarray:
    """The days of death, where a `died` column must agree with them. Adds the undated deaths to `gaps`."""
    request, cells = patients.request, patients["died"][chosen]
    if request.no_deaths:
        patients.findings.fault_rows(cells, died == 1, "no_deaths is set, but a patient died", _CORRECT)
        return np.full(len(cells), np.nan)
    role = "death_date" if "death_date" in events else "last_contact"
    gaps[f"{events[role].cells.name} for a death"] = pd.Series((died == 1) & events[role].empty)
    if role == "last_contact":
        gaps[str(cells.name)] = cells.isna()
        return np.where(died == 1, days[role], np.nan)
    wrong = (died == 0) & (days[role] <= request.window)
    events[role].fault(wrong, f"is within the window, though {cells.name} says alive,", _CORRECT)
    return days[role]


def _settle_placeholders(times: dict[str, Times], died: np.ndarray, from_index_date: bool) -> None:
    """A date in the far future says "not yet". One in the far past may as well say "not known"."""
    no_episode = times["start"].placeholder & times["end"].placeholder
    no_episode &= times["start"].marks == times["end"].marks
    settle_placeholders(times["start"], no_episode, "no episode")
    settle_placeholders(times["end"], no_episode | (times["end"].marks == 1), "no end")
    if "index_date" in times and from_index_date:
        settle_placeholders(times["index_date"], False, "")
    for role, meaning in [("death_date", "no death"), ("last_contact", "full follow-up")]:
        if role not in times:
            continue
        column = times[role]
        undated = (died == 1) & (role == "death_date" or "death_date" not in times)
        column.fault(
            column.placeholder & undated,
            "is a placeholder, which leaves a death with no date,",
            IF_PLACEHOLDER,
        )
        harmless = (column.marks == 1) | ((died == 0) & (role == "death_date"))
        settle_placeholders(replace(column, marks=column.marks * ~undated), harmless, meaning)


def _check_codings(patients: Table, stays: dict[str, Times], start: np.ndarray, death: np.ndarray) -> None:
    """Name the numbers that would pass for study days, but probably mean something else."""
    starts, ends = stays["start"], stays["end"]
    if ends.scale == STUDY_DAYS and starts.scale not in (STUDY_DAYS, None):
        ends.findings.fault(
            f"{ends.cells.name} holds small numbers, which may be lengths of stay or study days, "
            f"and {starts.cells.name} holds dates. Give the date on which each episode ended."
        )
    most = max(_MANY, len(death) / 2)
    if (death == 0).sum() >= most:
        patients.findings.fault(
            "Most patients are recorded as dying on day 0. Give the day of death, or nothing for a survivor."
        )
    from_one = (start == 1).sum() >= most and not (start == 0).any()
    if from_one and starts.scale == STUDY_DAYS and "index_date" not in patients:
        starts.findings.fault(
            f"{starts.cells.name} is often 1 and never 0, so the study days may count from 1. "
            "Give the patients an index_date column that holds 1 if they do, or 0 if they do not."
        )


def _check_episodes(
    starts: Times, ends: Times, start: np.ndarray, end: np.ndarray, death: np.ndarray, window: int
) -> None:
    findings = starts.findings
    backwards = end < start
    if starts.scale == ends.scale == STUDY_DAYS:  # rounding must not hide it
        backwards |= (numbers(ends.cells) < numbers(starts.cells)).to_numpy()
    elif starts.scale == ends.scale:  # a discharge without a time may be at any hour of its day
        backwards |= np.where(ends.days % 1 == 0, ends.days + 1 <= starts.days, ends.days < starts.days)
    ends.fault(backwards, f"is before {starts.cells.name}", _CORRECT)
    starts.fault(start > death, "is after the patient's death", _CORRECT)
    if len(start) >= _MANY and ((start > window) | (end < 0)).all():
        findings.fault("No episode falls within its patient's window. Check day 0 and the dates' columns.")
    for rows, cells, what in [
        ((end > death) & (death <= window), ends.cells, "recorded as ending after the death, at the death"),
        (ends.empty & (start < window) & ~(death <= window), ends.cells, "with no end, at the window's end"),
    ]:
        if rows.any():
            place = f"{named_rows(cells[rows])} of {findings.source}"
            findings.note(f"Closed {counted(rows.sum(), 'episode')} {what}: {place}.")


def _undated(undated: pd.Series, episodes: Table) -> np.ndarray:
    """Which episodes have no start, and so leave their patients without an outcome."""
    name, findings = episodes.roles["start"], episodes.findings
    places = pd.Series(np.nan, index=undated.index)
    if not episodes.request.drop_incomplete:
        remedy = "Fill it in, or set drop_incomplete to leave those patients out."
        findings.fault_rows(places, undated, f"{name} is missing", remedy)
    elif undated.any():
        rows = named_rows(places[undated.to_numpy()])
        findings.note(f"Left out the patients with no {name} in {rows} of {findings.source}.")
    return undated.to_numpy()

"""The episode and patient tables, read and linked by id."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import check_deaths_recorded, missing_column
from dahjax.data.cells.times import TimeColumns, Times
from dahjax.data.cells.values import among, as_list, by_level, flags, spelling
from dahjax.data.files.readers import Dialect, Source, source_name, table_with_roles
from dahjax.data.findings import Findings, counted, listed, named_rows
from dahjax.errors import InputError

EPISODE_COLUMNS = ("id", "start", "end", "kind")
PATIENT_COLUMNS = ("id", "index_date", "death_date", "died", "last_contact", "care_home_resident")
_TIME_COLUMNS = ("start", "end", "index_date", "death_date", "last_contact")
_TABLES = ("episodes", "patients")


@dataclass(frozen=True)
class Request:
    """The arguments of `derive`."""

    episodes: Source
    patients: Source
    window: int
    episode_columns: object
    patient_columns: object
    day_zero: str
    count: str
    away: object
    care_home: object
    death_rule: str
    date_order: object
    date_origin: object
    time_unit: object
    where: object
    covariates: object
    rounding: str | None
    drop_incomplete: bool
    no_deaths: bool
    death_value: object
    alive_value: object
    missing_values: object
    keep_na: object
    sheet: object
    encoding: object
    separator: object
    decimal: object

    def for_table(self, table: str, option: str) -> Any:
        value = getattr(self, option)
        if option == "keep_na" and not isinstance(value, Mapping):
            return value if table == "patients" else None
        if not isinstance(value, Mapping):
            return value
        if not set(value) <= set(_TABLES):
            raise InputError(
                f"{option} has the keys {listed(value)}. Give one value for both tables, "
                'or {"episodes": ..., "patients": ...}.'
            )
        return value.get(table)


class Table:
    """One of the two tables, whose columns are looked up by their roles."""

    def __init__(self, request: Request, name: str, roles: tuple[str, ...], findings: Findings) -> None:
        source = getattr(request, name)
        self.request, self.name, self.option = request, name, f"{name[:-1]}_columns"
        self.findings = findings.about(source_name(source, name))
        dialect = Dialect(*(request.for_table(name, option.name) for option in fields(Dialect)))
        mapping = getattr(request, self.option)
        self.frame, self.roles = table_with_roles(source, dialect, self.findings, roles, mapping, self.option)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> pd.Series:
        return self.frame[self.roles[role]]

    def require(self, role: str, otherwise: str = "") -> None:
        if role not in self:
            self.findings.fault(missing_column(self.frame, role, self.option, otherwise))

    @cached_property
    def time_columns(self) -> TimeColumns:
        return TimeColumns({role: self[role] for role in _TIME_COLUMNS if role in self})

    def times(self, wanted: np.ndarray, beside: "Table") -> dict[str, Times]:
        return self.time_columns.read(
            wanted,
            beside.time_columns,
            self.findings,
            date_order=self.request.for_table(self.name, "date_order"),
            date_origin=self.request.for_table(self.name, "date_origin"),
            time_unit=self.request.for_table(self.name, "time_unit"),
            rounding=self.request.rounding,
        )


def read_tables(request: Request, findings: Findings) -> tuple[Table, Table]:
    """The episodes and the patients, which have every column that `request` needs."""
    episodes = Table(request, "episodes", EPISODE_COLUMNS, findings)
    patients = Table(request, "patients", PATIENT_COLUMNS, findings)
    earlier = len(findings.faults)
    for role in ("id", "start", "end"):
        episodes.require(role)
    patients.require("id")
    if request.away is not None or request.care_home is not None:
        episodes.require("kind", ", or remove away and care_home")
    if request.care_home is not None:
        patients.require("care_home_resident", ", or remove care_home")
    elif "care_home_resident" in patients:
        findings.note("care_home is not set, so a care home counts as away for its residents too.")
    if request.day_zero == "first_admission" and "index_date" in patients:
        findings.note(f"{patients.roles['index_date']} is not used, because day_zero is the first admission.")
    if "last_contact" not in patients:
        findings.note("There is no last_contact column, so every survivor is taken as fully followed up.")
    if request.death_value is not None:
        patients.require("died", ", or remove death_value")
    recorded = "death_date" in patients or ("died" in patients and "last_contact" in patients)
    check_deaths_recorded(
        patients.frame, "death_date", recorded, request.no_deaths, patients.option, patients.findings
    )
    if patients.frame.empty:
        patients.findings.fault("There are no rows. Give one for each patient.")
    if len(findings.faults) > earlier:
        findings.raise_faults()
    return episodes, patients


def owners(episodes: Table, patients: Table) -> np.ndarray:
    """The position of each episode's patient, or -1 if there is none."""
    cells, ids, findings = episodes["id"], patients["id"], episodes.findings
    findings.fault_rows(cells, cells.isna(), f"{cells.name} is missing", "Give every episode its patient.")
    codes, levels = pd.factorize(cells)
    positions = np.flatnonzero(ids.notna() & ~ids.duplicated())
    known = pd.Index(ids.iloc[positions])
    if known.dtype != levels.dtype:
        known, levels = known.astype("str"), levels.astype("str")
    found = known.get_indexer(levels)
    if (found < 0).any():
        _match_loosely(found, levels, known, findings)
    owner = np.append(np.append(positions, -1)[found], -1)[codes]
    unknown = (owner < 0) & (codes >= 0)
    # A patient without episodes may be the owner of those with a mistyped id, and is not known to be at home.
    each_has_one = len(np.unique(found[found >= 0])) == len(known)
    if unknown.any() and episodes.request.drop_incomplete and each_has_one:
        rows = f"{named_rows(cells[unknown])} of {findings.source}"
        findings.note(f"Left out {counted(unknown.sum(), 'episode')} of unlisted patients: {rows}.")
    else:
        problem = f"{cells.name} is not in {patients.findings.source}"
        leave_out = "set drop_incomplete to leave such episodes out" if each_has_one else "remove the episode"
        remedy = f"Correct it, add the patient, or {leave_out}."
        findings.fault_rows(cells, unknown, problem, remedy)
    return owner


def _match_loosely(found: np.ndarray, levels: pd.Index, known: pd.Index, findings: Findings) -> None:
    """Fill in `found` for ids that lost their leading zeros or their case in one of the tables."""
    spelt = pd.Series(np.arange(len(known)), index=known.map(spelling))
    spelt = spelt[~spelt.index.duplicated(keep=False)]
    unmatched = np.flatnonzero(found < 0)
    found[unmatched] = spelt.reindex(levels[unmatched].map(spelling)).fillna(-1)
    if len(matched := unmatched[found[unmatched] >= 0]):
        findings.note(
            f"Matched {counted(len(matched), 'id')} apart from leading zeros or case, "
            f"such as {levels[matched[0]]} with {known[found[matched[0]]]}."
        )


def away_from_home(episodes: Table, patients: Table, owner: np.ndarray) -> np.ndarray:
    """Which episodes count as away. Those whose `owner` is -1 never do."""
    request, findings, wanted = episodes.request, episodes.findings, owner >= 0
    if "kind" not in episodes:
        return wanted
    kinds, away = episodes["kind"], wanted.copy()
    if request.away is not None or request.care_home is not None:
        dated = episodes["start"].notna() | episodes["end"].notna()
        remedy = "Fill it in, as it decides whether the episode counts."
        findings.fault_rows(kinds, wanted & dated & kinds.isna(), f"{kinds.name} is missing", remedy)
    if request.away is not None:
        away &= _of_kinds(kinds, request.away, "away", findings)
    if away.any():
        at_home = kinds[wanted & ~away].dropna().unique()
        findings.routine(
            f"Counted as away: {listed(kinds[away].dropna().unique(), 20) or 'every episode'}."
            + (f" Not counted: {listed(at_home, 20)}." if len(at_home) else "")
        )
    if request.care_home is not None:
        in_care = away & _of_kinds(kinds, request.care_home, "care_home", findings)
        cells = patients["care_home_resident"]
        resident = flags(cells).to_numpy()
        matters = np.bincount(owner[in_care], minlength=len(cells)) > 0
        problem = f"{cells.name} is neither 0/1 nor yes/no, for a patient who stayed in a care home,"
        patients.findings.fault_rows(cells, matters & np.isnan(resident), problem, "Fill it in.")
        at_home = in_care & (resident[owner] == 1)
        findings.routine(f"Counted {counted(at_home.sum(), 'care-home episode')} of residents as at home.")
        away &= ~at_home
    return away


def _of_kinds(kinds: pd.Series, values: object, option: str, findings: Findings) -> np.ndarray:
    """Which episodes are of the kinds in `values`. A likely misspelling, on either side, is a fault."""
    chosen = among(kinds, values)
    present = listed(kinds.dropna().unique(), 20)
    if not as_list(values) or (len(kinds) and not chosen.any() and option == "away"):
        findings.fault(f"{option} is {values!r}, but {kinds.name} holds {present}. Choose among them.")
        return chosen
    others = [spelling(kind) for kind in kinds[~chosen].dropna().unique()]
    for value in as_list(values):
        absent = not among(kinds, value).any()
        if absent and get_close_matches(spelling(value), others, cutoff=0.8):
            findings.fault(f"{option} names {value!r}, but {kinds.name} holds {present}. Check the spelling.")
        elif absent:
            findings.note(f"{option} names {value!r}, but no episode is of that kind.")
    letters = {_letters(value) for value in as_list(values)}
    alike = ~chosen & by_level(kinds, lambda kind: _letters(kind) in letters, False)
    problem = f"{kinds.name} differs only in spacing or punctuation from a kind in {option}"
    findings.fault_rows(kinds, alike, problem, f"Spell it one way, or list both in {option}.")
    return chosen


def _letters(kind: object) -> str:
    text = spelling(kind)
    return "".join(filter(str.isalnum, text)) if any(map(str.isalpha, text)) else text

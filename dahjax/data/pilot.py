"""Reading a pilot: one row a patient, with the components of DAH and any covariates."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import (
    UNTIDY,
    check_deaths_recorded,
    check_identifiers,
    chosen_covariates,
    chosen_rows,
    complete_rows,
    missing_column,
    untidy_covariates,
    words_of,
)
from dahjax.data.cells.deaths import DAY_OF_DEATH, FOLLOWED_TO, LAST_KNOWN_DAY, deaths
from dahjax.data.cells.units import in_days, note_likely_unit
from dahjax.data.cells.values import check_choice, check_shared_options, day_counts, numbers, whole_days
from dahjax.data.components import DAY_COLUMNS, ENDED_EARLY, checked_pilot, followed_up
from dahjax.data.files.memory import within_memory
from dahjax.data.files.readers import Dialect, Source, source_name, table_with_roles
from dahjax.data.findings import Findings, counted
from dahjax.errors import InputError
from dahjax.limits import whole_number

__all__ = ["PILOT_COLUMNS", "checked_pilot", "read_pilot"]

PILOT_COLUMNS = ("id", "died", *DAY_COLUMNS, LAST_KNOWN_DAY)
_STILL_AWAY = r"(not|never)[ _](yet )?discharged|still (in ?)?(hospital(i[sz]ed)?|patient|admitted)|ongoing"
_IF_STILL_AWAY = "If it means not discharged, set not_discharged to the days of follow-up."


@within_memory()
def read_pilot(
    path: Source,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    covariates: Sequence[str] | None = None,
    rounding: str | None = None,
    drop_incomplete: bool = False,
    no_deaths: bool = False,
    death_value: object = None,
    alive_value: object = None,
    missing_values: object = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    not_discharged: int | None = None,
    time_unit: str | Mapping[str, str] | None = None,
    keep_na: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A pilot with `died`, `initial_stay`, `care_days` (or only `dah`) and its covariates.

    The index holds the file's own row numbers, and `attrs["notes"]` says what was filtered,
    dropped or rounded. One `InputError` names all the faults.

    Args:
        path: A CSV, TSV, Excel, Parquet, R, Stata, SAS or SPSS file, or a DataFrame.
        columns: The file's names for id, died, initial_stay, care_days, dah and last_known_day:
            `{"initial_stay": "los"}`. Beside last_known_day, the day of death or last contact, `died` is
            a death at any time, and the window decides who died, survived or was lost.
        where: The rows to keep, as a value or a list of values for each column: `{"procedure": 1}`.
        covariates: The other columns to keep. The default is all of them.
        rounding: "up", "down" or "nearest", for fractional days.
        drop_incomplete: Leave out patients who lack an outcome or one of `covariates`.
        no_deaths: Confirm that a file without a death column has no deaths.
        death_value: The value or values of `died` that mean death, if it is not 0/1 or yes/no.
        alive_value: The values that mean survival, if there are several.
        missing_values: Codes for a missing value, for all columns or as `{column: codes}`.
        sheet: A workbook's sheet or an R file's data frame, by name or by position from 1.
        encoding: The text's encoding, such as "cp1251", where the file does not show it.
        separator: The character between fields, where the file does not show it.
        decimal: "." or ",", where the file does not show it.
        not_discharged: The days of follow-up, if a survivor's empty stay means still in hospital at its end.
        time_unit: "hours", "minutes" or "seconds", for all the times or as `{"initial_stay": "hours"}`.
        keep_na: The columns in which NA is a level, such as a region, and not a missing value.
    """
    check_shared_options(rounding, drop_incomplete=drop_incomplete, no_deaths=no_deaths)
    findings = Findings(source_name(path))
    dialect = Dialect(sheet, encoding, separator, decimal, missing_values, keep_na)
    table, roles = table_with_roles(path, dialect, findings, PILOT_COLUMNS, columns)
    earlier = len(findings.faults)
    if table.empty:
        findings.fault("The pilot has no rows. Give one for each patient.")
    if "initial_stay" not in roles and "dah" not in roles:
        findings.fault(missing_column(table, "initial_stay", "columns", ", or name a dah column"))
    timed = LAST_KNOWN_DAY in roles
    if "initial_stay" in roles or "dah" not in roles or no_deaths or timed:
        check_deaths_recorded(table, "died", "died" in roles, no_deaths, "columns", findings)
    if len(findings.faults) > earlier:
        findings.raise_faults()

    wanted = chosen_rows(table, where, roles, findings)
    if not timed:
        wanted[wanted] = followed_up(table[wanted], findings)
    died = deaths(table[roles["died"]], wanted, death_value, alive_value, findings) if "died" in roles else 0
    table = table[wanted]
    units = _units(time_unit)
    for role in [role for role in roles if role in units]:
        table[roles[role]] = in_days(table[roles[role]], units[role], findings)
    still_away = np.zeros(len(table), dtype=bool)
    if not_discharged is not None:
        alive = np.broadcast_to(died == 0, len(table)) & followed_up(table, Findings())
        still_away = _fill_open_stays(table, roles, alive, not_discharged, findings)
    used = [*roles.values(), ENDED_EARLY]
    others = chosen_covariates(table, covariates, used, PILOT_COLUMNS, findings)
    pilot = pd.DataFrame({role: table[name] for role, name in roles.items()})
    if "id" in pilot:
        check_identifiers(pilot["id"], findings)
    required: dict[str, pd.Series] = {}
    lost = ~followed_up(table, Findings())
    unclear = np.zeros(len(pilot), dtype=bool)
    if "died" in roles:
        unclear = (pilot["died"].notna() & pd.isna(died)).to_numpy()
        required[roles["died"]] = pilot["died"].isna() & ~lost
        pilot["died"] = died
    elif no_deaths:
        pilot.insert(int("id" in pilot), "died", died)
    dead = (pilot["died"] == 1).to_numpy() if "died" in pilot else np.zeros(len(pilot), dtype=bool)
    for role in DAY_COLUMNS:
        if role in roles:
            # Only the window will tell whether a timed patient was lost, and so needs no days.
            if drop_incomplete or not timed:
                required[roles[role]] = pilot[role].isna() & ~dead & ~unclear & ~lost
            pilot[role] = _days(table[roles[role]], dead & (not timed), rounding, findings)
    if timed:
        cells = table[roles[LAST_KNOWN_DAY]]
        required[roles[LAST_KNOWN_DAY]] = cells.isna() & (dead | lost)
        days = day_counts(cells, str(cells.name), findings)
        pilot[LAST_KNOWN_DAY] = whole_days(days, str(cells.name), rounding, findings)
        if lost.any():
            pilot[ENDED_EARLY] = lost.astype(np.int64)
    if covariates is not None and drop_incomplete:
        required |= {str(name): cells.isna() for name, cells in others.items()}
    if "initial_stay" in roles:
        stays = table[roles["initial_stay"]]
        if "initial_stay" not in units and stays.dtype.kind != "m":
            note_likely_unit(stays.name, numbers(stays).to_numpy()[~still_away], findings)
    remedies = {roles.get("initial_stay", ""): _IF_STILL_AWAY}
    complete = complete_rows(pilot, required, drop_incomplete, findings, remedies)
    if "died" in roles and not timed:
        _note_timed_deaths(table.drop(columns=list(roles.values())), dead, findings)
    pilot, others = pilot[complete], others[complete]
    untidy = untidy_covariates(others, covariates is not None, findings)
    findings.raise_faults()

    whole = [role for role in PILOT_COLUMNS[1:] if role in pilot and pilot[role].notna().all()]
    pilot = pd.concat([pilot.astype(dict.fromkeys(whole, "int64")), others], axis=1)
    pilot.attrs = {"notes": findings.notes, UNTIDY: untidy} if untidy else {"notes": findings.notes}
    if still_away.any():
        pilot.attrs[FOLLOWED_TO] = not_discharged
    return pilot


def _units(time_unit: object) -> Mapping[str, object]:
    roles = (*DAY_COLUMNS, LAST_KNOWN_DAY)
    if not isinstance(time_unit, Mapping):
        return {} if time_unit is None else dict.fromkeys(roles, time_unit)
    for role in time_unit:
        check_choice("A key of time_unit", role, roles)
    return time_unit


def _fill_open_stays(
    table: pd.DataFrame, roles: Mapping[str, str], alive: np.ndarray, followed: int, findings: Findings
) -> np.ndarray:
    """Give the survivors who were never discharged a stay to the end of follow-up. Returns who they are."""
    followed = whole_number("not_discharged, the days of follow-up,", followed, 1, 36_525)
    if "initial_stay" not in roles:
        raise InputError("not_discharged is set, but there is no initial_stay column. Remove it.")
    stays = table[roles["initial_stay"]]
    worded = stays.astype("str").str.fullmatch(_STILL_AWAY, case=False, na=False).to_numpy(bool)
    stays = stays.mask(worded)
    seen = (
        numbers(table[roles[LAST_KNOWN_DAY]]) if LAST_KNOWN_DAY in roles else pd.Series(np.nan, table.index)
    )
    # A death after the end of follow-up leaves a survivor of the window.
    away = stays.isna().to_numpy() & (alive | (seen > followed).to_numpy())
    for role, days in [("initial_stay", np.fmin(seen, followed)), ("care_days", 0), ("dah", 0)]:
        if role in roles:
            cells = stays if role == "initial_stay" else table[roles[role]]
            cells = numbers(cells) if cells.dtype.kind == "m" else cells.astype(object)
            table[roles[role]] = cells.mask(away & cells.isna(), days)
    findings.routine(f"Took {counted(away.sum(), 'survivor')} as still in hospital on day {followed}.")
    return away


def _note_timed_deaths(others: pd.DataFrame, dead: np.ndarray, findings: Findings) -> None:
    for name, cells in others.items():
        if re.search(DAY_OF_DEATH, words_of(name)) and (days := numbers(cells)[dead]).max() > 1:
            findings.note(
                f"Every death counts as within the window, though {name} has one on day {days.max():g}. "
                f'To let the window decide, name it in columns, as {LAST_KNOWN_DAY} = "{name}".'
            )
            return


def _days(cells: pd.Series, dead: np.ndarray, rounding: str | None, findings: Findings) -> pd.Series:
    name = str(cells.name)
    days = day_counts(cells, name, findings)
    if cells.dtype.kind == "O" and cells.astype("str").str.fullmatch(_STILL_AWAY, case=False, na=False).any():
        findings.fault(f"{name} has words for a stay that had not ended. {_IF_STILL_AWAY}")
    remedy = "List it in missing_values, or shorten it to the window if it is a true stay."
    problem = f"{name} has what looks like a missing-value code"
    findings.fault_rows(cells, days.isin((999, 9999)) & ~dead, problem, remedy)
    findings.fault_rows(
        cells, days > 36_525, f"{name} is over a century", "Give a number of days, or set time_unit."
    )
    # No model uses a dead patient's days, so their fractions need no rule.
    return whole_days(days if rounding else days.where(~dead, np.ceil(days)), name, rounding, findings)

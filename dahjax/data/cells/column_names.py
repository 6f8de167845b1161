"""Finding a table's columns by loosely spelt names, and choosing its rows and covariates."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd

from dahjax.data.cells.values import among, as_list, has_values, numbers, spelling
from dahjax.data.findings import Findings, counted, listed, named_rows
from dahjax.errors import InputError, suggest

MISSING_CODES = (-77, -88, -99, -777, -888, -999, -7777, -8888, -9999)
# The key in a pilot's `attrs` of the covariates that have faults.
UNTIDY = "untidy"
_MOST_LEVELS = 200


def name_key(name: object) -> str:
    """What "Initial stay", "initial.stay" and "INITIAL_STAY" have in common."""
    return re.sub(r"[\s_.\-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def words_of(name: object) -> str:
    """A name such as "HospitalLOS30" as "hospital los 30", in lower-case words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def matching_columns(table: pd.DataFrame, name: object) -> list[str]:
    exact = [column for column in table.columns if column == name]
    return exact or [column for column in table.columns if name_key(column) == name_key(name)]


def find_column(table: pd.DataFrame, name: object, option: str) -> str:
    """The one column that the user's `option` means by `name`."""
    found = matching_columns(table, name)
    if not found:
        raise InputError(f"{option} names {name!r}, but the data have no such column. {suggest(name, table)}")
    if len(found) > 1:
        raise InputError(
            f"{name!r} could be any of the columns {listed(found)}. Name one exactly in {option}."
        )
    return found[0]


def check_mapping(option: str, value: object, example: str) -> Mapping[str, object]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option} is {value!r}. Give a mapping, such as {example}.")
    return value or {}


def column_roles(table: pd.DataFrame, roles: Collection[str], mapping: object, option: str) -> dict[str, str]:
    """The column for each of `roles` that has one: the one in `mapping`, else one of that name."""
    found = {}
    for role, name in check_mapping(option, mapping, '{"id": "subject"}').items():
        if role not in roles:
            swapped = " It goes from dahjax's name to yours." if name in list(roles) else ""
            raise InputError(f"{option} has the unknown key {role!r}.{swapped} {suggest(role, roles)}")
        found[role] = find_column(table, name, option)
    for role in roles:
        if role not in found and set(matching_columns(table, role)) - set(found.values()):
            found[role] = find_column(table, role, option)
    return {role: found[role] for role in roles if role in found}


def missing_column(table: pd.DataFrame, role: str, option: str, otherwise: str = "") -> str:
    return (
        f"There is no {role} column among {listed(table, 30)}. "
        f'Name yours in {option}, as {role} = "its name"{otherwise}.'
    )


def check_deaths_recorded(
    table: pd.DataFrame, role: str, present: bool, no_deaths: bool, option: str, findings: Findings
) -> None:
    """A table without deaths must be declared to be so: a forgotten column would score the dead as alive."""
    if present and no_deaths:
        findings.fault(f"no_deaths is set, but there is a {role} column. Remove one of them.")
    elif no_deaths:
        findings.note("The data record no deaths, so every patient is taken to have survived.")
    elif not present:
        findings.fault(missing_column(table, role, option, ", or set no_deaths if nobody died"))


def chosen_rows(
    table: pd.DataFrame, where: object, roles: Mapping[str, str], findings: Findings
) -> np.ndarray:
    """Which rows have, in every column of `where`, one of its values."""
    keep = np.ones(len(table), dtype=bool)
    conditions = []
    for name, values in check_mapping("where", where, '{"procedure": 1}').items():
        mapped = name in roles and not matching_columns(table, name)
        cells = table[roles[name] if mapped else find_column(table, name, "where")]
        if not has_values(cells, findings):
            findings.raise_faults()
        if isinstance(values, Mapping) or not as_list(values):
            raise InputError(f"where gives {values!r} for {name!r}. Give a value or a list of values.")
        for value in as_list(values):
            if not among(cells, value).any():
                present = listed(cells.dropna().unique(), 20)
                raise InputError(
                    f"where asks for {value!r} in {name!r}, whose values are {present}. Choose one."
                )
        keep &= among(cells, values)
        conditions.append(f"{cells.name} is {' or '.join(map(str, as_list(values)))}")
    if not keep.any():
        raise InputError(f"No row is left where {' and '.join(conditions)}. Loosen the filter.")
    if conditions:
        findings.routine(f"Kept the {keep.sum():,} of {len(keep):,} rows where {' and '.join(conditions)}.")
    return keep


def complete_rows(
    table: pd.DataFrame,
    gaps: Mapping[str, pd.Series],
    drop_incomplete: bool,
    findings: Findings,
    remedies: Mapping[str, str] | None = None,
) -> np.ndarray:
    """Which rows have none of the `gaps`, given by column. A gap is a fault unless it may be dropped."""
    places = pd.Series(np.nan, index=table.index)
    complete = np.ones(len(table), dtype=bool)
    for name, cells in gaps.items():
        gap = cells.to_numpy()
        if not drop_incomplete:
            remedy = "Fill it in, or set drop_incomplete to leave those patients out."
            findings.fault_rows(
                places, gap, f"{name} is missing", f"{remedy} {(remedies or {}).get(name, '')}".strip()
            )
        elif (new := gap & complete).any():
            where = named_rows(places[new]) + (f" of {findings.source}" if findings.source else "")
            findings.note(f"Left out {counted(new.sum(), 'patient')} with no {name}: {where}.")
        complete &= ~gap
    if drop_incomplete and not complete.any():
        findings.fault(f"Every row lacks one of {listed(gaps)}. Check that these are the right columns.")
    return complete


def chosen_covariates(
    table: pd.DataFrame,
    covariates: object,
    used: Iterable[object],
    reserved: Collection[str],
    findings: Findings,
) -> pd.DataFrame:
    """The columns in `covariates`, under those spellings, or else every column that is not `used`."""
    if covariates is None:
        taken = set(used)
        sources = {name: name for name in table.columns if name not in taken}
    else:
        sources = {cast("str", name): find_column(table, name, "covariates") for name in as_list(covariates)}
    if clashes := [name for name in sources if name in reserved]:
        findings.note(f"Set aside the data's own {listed(clashes)}: the result has a column of that name.")
    kept = {name: source for name, source in sources.items() if name not in reserved}
    return table[list(kept.values())].set_axis(list(kept), axis=1)


def check_identifiers(cells: pd.Series, findings: Findings) -> None:
    repeated = cells[cells.notna() & cells.duplicated(keep=False)]
    repeated = repeated.iloc[np.argsort(pd.factorize(repeated)[0], kind="stable")]
    remedy = "Keep one row for each patient."
    findings.fault_rows(repeated, np.ones(len(repeated)), "The same id appears more than once", remedy)


def untidy_covariates(covariates: pd.DataFrame, chosen: bool, findings: Findings) -> list[str]:
    """The columns whose faults wait until something uses them. Those that were `chosen` are checked now."""
    if chosen or findings.faults:  # a refusal names all that there is to correct
        check_covariates(covariates, findings)
        return []
    untidy = []
    for name in covariates:
        check_covariates(covariates[[name]], found := Findings())
        untidy += [str(name)] * bool(found.faults)
    if untidy:
        findings.routine(f"Untidy values in {listed(untidy)} must be corrected before a model uses them.")
    return untidy


def check_in_use(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse those of `columns` that were untidy when they were read, and still are."""
    findings = Findings()
    for name in columns:
        if str(name) in table.attrs.get(UNTIDY, ()) and name in table:
            check_covariates(table[[name]], findings)
    findings.raise_faults()


def check_covariates(covariates: pd.DataFrame, findings: Findings) -> None:
    """Name what would silently change a model: split levels, stray text and codes for missing values."""
    leave_out = "or leave the column out of the formulas and of covariates."
    as_missing = f"Correct it, list it in missing_values, {leave_out}"
    for name, cells in covariates.items():
        if cells.dtype.kind in "iuf":
            values = cells.astype("float64")
            findings.fault_rows(cells, np.isinf(values), f"{name} is infinite", as_missing)
            coded = values.isin([-9, *MISSING_CODES])
            if not ((values < 0) & ~coded).any():
                findings.fault_rows(
                    cells, coded, f"{name} has what looks like a missing-value code", as_missing
                )
        elif cells.dtype.kind == "O" and has_values(cells, findings):
            counts = cells.value_counts()
            stray = counts[numbers(counts.index.to_series()).isna()]
            if stray.sum() <= counts.sum() / 10:
                findings.fault_rows(
                    cells, cells.isin(stray.index), f"{name} has text among numbers", as_missing
                )
            if len(counts) <= _MOST_LEVELS:
                _check_levels(cells, stray.index, f"Spell each level one way, {leave_out}", findings)


def _check_levels(cells: pd.Series, commonest_first: pd.Index, remedy: str, findings: Findings) -> None:
    usual: dict[str, object] = {}
    variants = {level: usual.setdefault(spelling(level).rstrip("."), level) for level in commonest_first}
    variants = {level: first for level, first in variants.items() if level != first}
    problem = (
        f"{cells.name} differs only in case or punctuation from {listed(dict.fromkeys(variants.values()))}"
    )
    findings.fault_rows(cells, cells.isin(list(variants)), problem, remedy)

"""From admissions and discharges to each patient's days alive and at home."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import UNTIDY, chosen_covariates, complete_rows, untidy_covariates
from dahjax.data.cells.deaths import LAST_KNOWN_DAY
from dahjax.data.cells.values import check_choice, check_shared_options
from dahjax.data.components import ENDED_EARLY
from dahjax.data.episodes.records import Request, read_tables
from dahjax.data.episodes.stays import Stays, merged_stays
from dahjax.data.episodes.timeline import Timeline, timeline
from dahjax.data.files.memory import within_memory
from dahjax.data.files.readers import Source
from dahjax.data.findings import ONE_STAY_EACH, Findings, counted, listed
from dahjax.data.pilot import PILOT_COLUMNS
from dahjax.errors import InputError, suggest
from dahjax.limits import checked_window


def derive(
    episodes: Source,
    patients: Source,
    *,
    window: int,
    episode_columns: Mapping[str, str] | None = None,
    patient_columns: Mapping[str, str] | None = None,
    day_zero: str = "index_date",
    count: str = "nights",
    away: object = None,
    care_home: object = None,
    death_rule: str = "zero",
    date_order: str | Mapping[str, str] | None = None,
    date_origin: str | Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    covariates: Sequence[str] | None = None,
    rounding: str | None = None,
    drop_incomplete: bool = False,
    no_deaths: bool = False,
    death_value: object = None,
    alive_value: object = None,
    missing_values: object = None,
    sheet: str | int | Mapping[str, str | int] | None = None,
    encoding: str | Mapping[str, str] | None = None,
    separator: str | Mapping[str, str] | None = None,
    decimal: str | Mapping[str, str] | None = None,
    time_unit: str | Mapping[str, str] | None = None,
    keep_na: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
) -> pd.DataFrame:
    """A row for each patient: `id`, `died`, `initial_stay`, `care_days`, `dah` and the covariates.

    Episodes are clipped to the window and to the day of death, and merged where they overlap or
    touch. The initial stay is the unbroken run from day 0. An episode with no end stays open.
    A patient who was last seen alive before day `window` has no outcome, and a 1 in
    `follow_up_ended_early`. If there is one, `last_known_day` gives every patient's day of death or
    last contact, up to the window, so that a fit can allow for the losses.
    `attrs["notes"]` says what was assumed. One `InputError` names all the faults.

    Args:
        episodes: A file or DataFrame with `id`, `start`, `end` and optionally `kind`.
        patients: One with `id`, `index_date`, `death_date` and optionally `died`, `last_contact` and
            `care_home_resident`. Times are dates, date-times or study days, which need no `index_date`.
        window: The days of follow-up. A death on or before this day counts.
        episode_columns: The file's names for the episodes' columns: `{"start": "admitted"}`.
        patient_columns: The same for the patients' columns.
        day_zero: "index_date", or "first_admission" for the start of the first episode away.
        count: "nights", or "calendar_days" to count the day of discharge too.
        away: The kinds of episode that count as away. The default is all of them.
        care_home: The kinds that are home for a `care_home_resident`.
        death_rule: "zero" scores a death 0. "subtract" takes off only the days dead, and cannot be fitted.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        date_origin: "excel", "sas", "stata" or "r", for dates saved as day numbers.
        time_unit: "hours", "minutes" or "seconds", for times counted from day 0 in those. Needs `rounding`.

    The rest are as in `read_pilot`; `where`, `covariates` and `keep_na` refer to `patients`. The options
    on how a file is written take a value for each: `sheet={"episodes": "HO", "patients": "ADSL"}`.

    >>> import pandas as pd
    >>> episodes = pd.DataFrame({"id": [1, 1, 2], "start": [0, 20, 0], "end": [6, 23, 4]})
    >>> patients = pd.DataFrame({"id": [1, 2], "death_date": [None, 12]})
    >>> dj.derive(episodes, patients, window=30)
       id  died  initial_stay  care_days  dah
    0   1     0             6          3   21
    1   2     1             4          0    0
    """
    return _derived(Request(**locals())).table


def audit_stays(episodes: Source, patients: Source, *, window: int, **options: object) -> pd.DataFrame:
    """The merged stays behind `derive`, which takes the same arguments.

    A row has the patient's `id`, the study days of its `start` and `end` within the window, the
    `days` that it counts for, its `kind` ("initial" or "care") and the `rows` of `episodes` in it.

    >>> import pandas as pd
    >>> episodes = pd.DataFrame({"id": 1, "start": [0, 2, 25], "end": [20, 3, None]})
    >>> dj.audit_stays(episodes, pd.DataFrame({"id": [1]}), window=30, no_deaths=True)
       id  start  end  days     kind  rows
    0   1      0   20    20  initial  0, 1
    1   1     25   30     5     care     2
    """
    derived = derived_with("audit_stays", episodes, patients, window, options)
    stays = derived.stays
    labels = list(map(str, derived.timeline.episode_rows[stays.episodes].tolist()))
    audit = pd.DataFrame(
        {
            "id": derived.ids.array[stays.patient],
            "start": stays.start,
            "end": stays.stop - (options.get("count") == "calendar_days"),
            "days": stays.stop - stays.start,
            "kind": np.where(stays.start == 0, "initial", "care"),
            "rows": [", ".join(labels[first:last]) for first, last in pairwise(stays.bounds.tolist())],
        }
    )
    audit.attrs = derived.table.attrs
    return audit


@dataclass(frozen=True)
class Derived:
    """The result of `derive`. The other fields also hold, in order, the patients dropped as incomplete."""

    table: pd.DataFrame
    ids: pd.Series
    timeline: Timeline
    stays: Stays


def derived_with(
    caller: str, episodes: Source, patients: Source, window: int, options: Mapping[str, object]
) -> Derived:
    """The working of `derive`, for a `caller` that passes on its `options`."""
    defaults = derive.__kwdefaults__ or {}
    if unknown := [name for name in options if name not in defaults]:
        raise InputError(f"{caller} has no option {unknown[0]!r}. {suggest(unknown[0], defaults)}")
    return _derived(Request(episodes, patients, window, **{**defaults, **options}))


@within_memory()
def _derived(request: Request) -> Derived:
    window = checked_window(request.window)
    check_choice("day_zero", request.day_zero, ("index_date", "first_admission"))
    check_choice("count", request.count, ("nights", "calendar_days"))
    check_choice("death_rule", request.death_rule, ("zero", "subtract"))
    check_shared_options(
        request.rounding, drop_incomplete=request.drop_incomplete, no_deaths=request.no_deaths
    )
    findings = Findings()
    episodes, patients = read_tables(request, findings)
    line = timeline(episodes, patients)
    used = [name for role, name in patients.roles.items() if role != "care_home_resident"]
    reserved = (*PILOT_COLUMNS, ENDED_EARLY)
    others = chosen_covariates(line.patients, request.covariates, used, reserved, patients.findings)
    kept = line.complete
    if request.covariates is not None and request.drop_incomplete:
        gaps = {str(name): cells.isna() & kept for name, cells in others.items()}
        kept = kept & complete_rows(others, gaps, True, patients.findings)
    untidy = untidy_covariates(others[kept], request.covariates is not None, patients.findings)
    if not kept.any() and not findings.faults:
        findings.fault("Every patient's record is incomplete. Check that these are the right columns.")
    findings.raise_faults()

    ids = line.patients[patients.roles["id"]]
    outcomes, early, stays = _outcomes(line, kept, window, request)
    # Rows that overlap or touch, as after a transfer, are one stay. Readmissions may lie beyond the window.
    if not outcomes["care_days"].any() and not _has_second_stay(line):
        findings.note(ONE_STAY_EACH)
    _note_outcomes(ids, outcomes, early & kept, kept & ~early, request, findings)
    table = pd.DataFrame({"id": ids.array, **outcomes}, index=ids.index)
    if (early & kept).any():
        table = table.astype(dict.fromkeys(outcomes, "Int64"))
        table.loc[early, list(outcomes)] = pd.NA
    if "last_contact" in patients:
        table[ENDED_EARLY] = early.astype(np.int64)
    if (early & kept).any():
        last_known = np.where(early, line.last_contact, np.minimum(line.death, window))
        table[LAST_KNOWN_DAY] = last_known.astype(np.int64)
        if late := (kept & ~early & (line.death <= window) & (line.last_contact < line.death)).sum():
            findings.note(
                f"Counted {counted(late, 'death')} dated after the last contact. If a register would show "
                "the death of any patient who was lost, those lost are alive and mortality is overstated."
            )
    table = pd.concat([table, others], axis=1)[kept]
    table.attrs = {"notes": findings.notes, UNTIDY: untidy} if untidy else {"notes": findings.notes}
    return Derived(table, ids, line, stays)


def _outcomes(
    line: Timeline, kept: np.ndarray, window: int, request: Request
) -> tuple[dict[str, np.ndarray], np.ndarray, Stays]:
    """The components, whose follow-up ended too early to know them, and the stays."""
    died = line.death <= window
    scores_zero = died & (request.death_rule == "zero")
    days_alive = np.minimum(line.death, window)
    early = (line.last_contact < days_alive) & ~scores_zero
    last_day = int(request.count == "calendar_days")
    # A last day in hospital is a day away, unless it is taken off as the first day dead.
    seen = np.where(early, line.last_contact + last_day, days_alive + last_day * scores_zero)
    stays = merged_stays(line.patient, line.start, line.end + last_day, np.minimum(seen, window) * kept)
    initial, care = stays.days(len(died))
    dah = np.where(scores_zero, 0, days_alive - initial - care).astype(np.int64)
    outcomes = {"died": died.astype(np.int64), "initial_stay": initial, "care_days": care, "dah": dah}
    return outcomes, early, stays


def _has_second_stay(line: Timeline) -> bool:
    order = np.lexsort((line.start, line.patient))
    reached = pd.Series(line.end[order]).groupby(line.patient[order]).cummax().to_numpy()
    return bool(((np.diff(line.patient[order]) == 0) & (line.start[order][1:] > reached[:-1])).any())


def _note_outcomes(
    ids: pd.Series,
    outcomes: dict[str, np.ndarray],
    early: np.ndarray,
    scored: np.ndarray,
    request: Request,
    findings: Findings,
) -> None:
    if early.any():
        findings.note(
            f"Follow-up ended before day {request.window} for {counted(early.sum(), 'patient')} "
            f"(id {listed(ids[early])}). They are flagged in {ENDED_EARLY} and have no outcome."
        )
    if (home := scored & (outcomes["initial_stay"] == 0) & (outcomes["died"] == 0)).any():
        findings.note(
            f"The initial stay is 0 for {counted(home.sum(), 'survivor')} with no episode "
            f"that covers day 0 (id {listed(ids[home])})."
        )
    if request.death_rule == "subtract":
        findings.note("dah subtracts only the days dead. The models score a death 0, and cannot fit this.")

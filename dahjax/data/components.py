"""The check of a pilot's components against the endpoint, which every fit and analysis starts with."""

import numpy as np
import pandas as pd

from dahjax.data.cells.deaths import FOLLOWED_TO, LAST_KNOWN_DAY
from dahjax.data.cells.values import day_counts, flags, numbers, whole_days
from dahjax.data.findings import Findings, counted
from dahjax.data.follow_up import FollowUp
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_ROWS, checked_window, whole_number

DAY_COLUMNS = ("initial_stay", "care_days", "dah")
ENDED_EARLY = "follow_up_ended_early"
_IF_MISSING = "Fill it in, or leave those patients out with drop_incomplete where the data are read."


def checked_pilot(
    frame: pd.DataFrame, *, window: int, min_stay: int | str, allow_short_stays: bool = False
) -> pd.DataFrame:
    """A copy of `frame` in which `died` is 0 or 1, days are int64 within the window, and `dah` is present.

    `min_stay` is a number of days or the name of a column. A frame that has `dah` and no
    `initial_stay` needs no `died`, and gains no component. Patients whose follow-up ended early are
    left out. Beside `last_known_day`, `died` may be a death at any time. `attrs["notes"]` says what was
    changed.
    """
    return _checked(frame, window, min_stay, allow_short_stays, weigh=False)[0]


def followed_pilot(
    frame: pd.DataFrame,
    *,
    window: int,
    min_stay: int | str,
    allow_short_stays: bool = False,
    uses_care: bool = True,
) -> tuple[pd.DataFrame, FollowUp | None]:
    """`checked_pilot`, for a caller who weights its rows to stand for any patients lost on known days.

    Unless it `uses_care`, a faulty `care_days` column is left out and not refused.
    """
    try:
        return _checked(frame, window, min_stay, allow_short_stays, weigh=True)
    except InputError:
        if uses_care or not isinstance(frame, pd.DataFrame) or not {"initial_stay", "care_days"} <= {*frame}:
            raise
    stays = frame.drop(columns=["care_days", "dah"], errors="ignore")
    note = "Left out care_days, which has faults and is not modelled: DAH counts the initial stay alone."
    stays.attrs = {**frame.attrs, "notes": [*frame.attrs.get("notes", ()), note]}
    return _checked(stays, window, min_stay, allow_short_stays, weigh=True)


def _checked(
    frame: pd.DataFrame, window: int, min_stay: int | str, allow_short_stays: bool, *, weigh: bool
) -> tuple[pd.DataFrame, FollowUp | None]:
    window = checked_window(window)
    _check_columns(frame)
    if window > (followed := frame.attrs.get(FOLLOWED_TO, window)):
        raise InputError(
            f"Those not discharged were followed for {followed} days, so their stay within a window of "
            f"{window} is unknown. Shorten the window."
        )
    findings = Findings(notes=frame.attrs.get("notes", ()))
    pilot, follow_up = _with_outcomes(frame, window, findings)
    if pilot.empty:
        raise InputError("The pilot has no patient with an outcome. Check the data and any row filter.")
    if weigh and follow_up:
        findings.note(follow_up.note)
    elif len(pilot) < len(frame):
        _note_left_out(len(frame) - len(pilot), findings, untimed=follow_up is None)
    shortest = _minimum_stays(pilot, min_stay, window, findings)
    died = _deaths(pilot, findings)
    alive = (died == 0).to_numpy()
    days = {name: _days(pilot[name], name, alive, findings) for name in DAY_COLUMNS if name in pilot}
    floor = np.zeros_like(shortest) if allow_short_stays else shortest
    if "initial_stay" in days:
        _check_components(days, alive, window, floor, findings)
    else:
        problem = f"dah is above the window of {window} days less the minimum stay"
        remedy = "Correct the data, window or min_stay."
        findings.fault_rows(days["dah"], days["dah"] > window - floor, problem, remedy)
    if "dah" in days:
        remedy = (
            "A death within the window scores 0, so a dah that only subtracts the days dead cannot be used."
        )
        wrong = (died == 1) & (days["dah"] > 0)
        findings.fault_rows(days["dah"], wrong, "dah is above 0 for a patient who died", remedy)
    if (died == 1).all():
        findings.fault(f"The pilot has no survivors: died is 1 for all {len(pilot):,}. Check its coding.")
    findings.raise_faults()

    if "initial_stay" in days:
        days = _censored(days, alive, window, shortest, findings)
    for name, values in days.items():
        pilot[name] = values.fillna(0).to_numpy(np.int64)
    if "died" in pilot:
        pilot["died"] = died.to_numpy(np.int64)
    if isinstance(min_stay, str):
        pilot[min_stay] = shortest.astype(np.int64)
    pilot.attrs["notes"] = findings.notes
    return pilot, follow_up


def followed_up(frame: pd.DataFrame, findings: Findings) -> np.ndarray:
    """Which patients `derive` did not flag."""
    early = _flagged(frame)
    if early.any():
        _note_left_out(early.sum(), findings, untimed=True)
    return ~early


def _flagged(frame: pd.DataFrame) -> np.ndarray:
    return (flags(frame[ENDED_EARLY]) == 1).to_numpy() if ENDED_EARLY in frame else np.zeros(len(frame), bool)


def _note_left_out(patients: int, findings: Findings, *, untimed: bool) -> None:
    findings.note(f"Left out {counted(patients, 'patient')} whose follow-up ended early.")
    if untimed:
        findings.note(
            "Leaving out the lost while keeping every known death overstates mortality. To correct that, "
            f"give each patient's day of death or last contact as {LAST_KNOWN_DAY}, as derive does."
        )


def _with_outcomes(
    frame: pd.DataFrame, window: int, findings: Findings
) -> tuple[pd.DataFrame, FollowUp | None]:
    """The patients whose fate at the window is known, with `died` as it then stood, and the others' days."""
    lost = _flagged(frame)
    if LAST_KNOWN_DAY not in frame or "died" not in frame:
        return frame[~lost].copy(), None
    cells, status = frame[LAST_KNOWN_DAY], flags(frame["died"]).to_numpy(float, na_value=np.nan)
    earlier = len(findings.faults)
    # Part of a day counts as a day for a death, and does not for a contact.
    day, dead = day_counts(cells, LAST_KNOWN_DAY, findings).to_numpy(float), (status == 1) & ~lost
    day = np.where(dead, np.ceil(day), np.floor(day))
    if len(findings.faults) == earlier:
        problem = f"{LAST_KNOWN_DAY} is missing for a patient who died or was lost"
        findings.fault_rows(cells, np.isnan(day) & (dead | lost), problem, "Give the day.")
    findings.raise_faults()
    lost, later = lost | ((status == 0) & (day < window)), dead & (day > window)
    if lost.any() and not (~lost & (later | ~dead)).any():
        raise InputError(
            f"Nobody was followed alive to day {window}, so the pilot says nothing of survivors. Shorten the "
            f"window, or drop {LAST_KNOWN_DAY} if those last seen alive are known to have survived."
        )
    pilot = frame[~lost].copy()
    if later.any():
        findings.routine(f"Counted {counted(later.sum(), 'patient')} who died after day {window} as alive.")
        pilot["died"] = (
            pilot["died"].astype(object).where(np.isnan(status[~lost]), (dead & ~later)[~lost] * 1)
        )
    if not lost.any():
        return pilot, None
    known_on = np.where(dead & ~later, day, window + 1)[~lost].astype(int)
    return pilot, FollowUp(window, known_on, np.minimum(day[lost], window).astype(int), frame[lost])


def _check_columns(frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The pilot is a {type(frame).__name__}. Give a DataFrame, as read_pilot returns.")
    if len(frame) > MAX_ROWS:
        raise InputError(f"The pilot has {len(frame):,} rows. The limit is {MAX_ROWS:,}.")
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The pilot has two columns named {name!r}. Rename or drop one.")
    if "dah" in frame and "initial_stay" not in frame:
        return
    if "initial_stay" not in frame:
        raise InputError(
            "The pilot has neither an initial_stay nor a dah column. "
            'Name yours with read_pilot(..., columns={"initial_stay": ...}).'
        )
    if "died" not in frame:
        raise InputError(
            'The pilot has no died column. Name yours with read_pilot(..., columns={"died": ...}), '
            "or pass no_deaths=True there if nobody died."
        )


def _minimum_stays(pilot: pd.DataFrame, min_stay: int | str, window: int, findings: Findings) -> np.ndarray:
    if not isinstance(min_stay, str):
        return np.full(len(pilot), whole_number("min_stay", min_stay, 0, window))
    if min_stay not in pilot:
        raise InputError(f"min_stay names {min_stay!r}, which is no column. {suggest(min_stay, pilot)}")
    days = numbers(pilot[min_stay])
    valid = days.between(0, window) & (days % 1 == 0)
    problem = f"The minimum stay {min_stay!r} is not a whole number from 0 to {window}"
    findings.fault_rows(pilot[min_stay], ~valid, problem, "Give every patient one.")
    return days.where(valid, 0).to_numpy()


def _deaths(pilot: pd.DataFrame, findings: Findings) -> pd.Series:
    if "died" not in pilot:
        return pd.Series(0.0, index=pilot.index)
    cells = pilot["died"]
    died = flags(cells)
    findings.fault_rows(cells, cells.isna(), "died is missing", _IF_MISSING)
    remedy = "Say which value means death with read_pilot(..., death_value=...)."
    findings.fault_rows(cells, cells.notna() & died.isna(), "died is neither 0 nor 1", remedy)
    return died


def _days(cells: pd.Series, name: str, alive: np.ndarray, findings: Findings) -> pd.Series:
    findings.fault_rows(cells, alive & cells.isna(), f"A survivor's {name} is missing", _IF_MISSING)
    days = day_counts(cells, name, findings)
    # No model uses a dead patient's days, so their fractions need no rule.
    return whole_days(days.where(alive, np.ceil(days)), name, None, findings)


def _check_components(
    days: dict[str, pd.Series], alive: np.ndarray, window: int, floor: np.ndarray, findings: Findings
) -> None:
    stay = days["initial_stay"]
    minimum = f" of {floor[0]:g} days" if (floor == floor[0]).all() else ""
    findings.fault_rows(
        stay,
        alive & (stay < floor),
        f"A survivor's initial_stay is below the minimum stay{minimum}",
        "Lower min_stay, correct the data, or model a protocol stay.",
    )
    left = window - stay.clip(upper=window)
    care = days.get("care_days", 0 * left)
    findings.fault_rows(
        care,
        alive & (care > left),
        f"care_days is longer than the days left of the {window}-day window after the initial stay",
        "Count only the care within the window, or lengthen the window.",
    )
    if "dah" in days:
        formula = f"{window} - initial_stay" + (" - care_days" if "care_days" in days else "")
        wrong = alive & (care <= left) & ((days["dah"] - (left - care)).abs() > 0)
        remedy = "Check the window, correct the data, or drop the dah column."
        findings.fault_rows(days["dah"], wrong, f"dah disagrees with {formula}", remedy)


def _censored(
    days: dict[str, pd.Series], alive: np.ndarray, window: int, shortest: np.ndarray, findings: Findings
) -> dict[str, pd.Series]:
    stay = days["initial_stay"]
    long = (stay > window).to_numpy()
    if (long & alive).any():
        findings.routine(
            f"Censored {counted((long & alive).sum(), 'initial stay')} at the window of {window} days "
            f"(the longest was {stay[alive].max():g})."
        )
    if (long & ~alive).any():
        findings.routine(
            f"Counted {counted((long & ~alive).sum(), 'death')} after a stay longer than the window "
            "as within it. Such a patient scores 0 either way."
        )
    stay = stay.where(stay.notna(), shortest).clip(upper=window)
    care = days.get("care_days", 0 * stay).fillna(0).clip(upper=(window - stay).to_numpy())
    censored = {"initial_stay": stay, "care_days": care, "dah": (window - stay - care) * alive}
    return {name: values for name, values in censored.items() if name in days or name == "dah"}

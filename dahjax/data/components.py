"""The check of a pilot's components against the endpoint, which every fit and analysis starts with."""

import numpy as np
import pandas as pd

from dahjax.data.cells.values import day_counts, flags, numbers, whole_days
from dahjax.data.findings import Findings, counted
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
    left out. `attrs["notes"]` says what was changed.
    """
    window = checked_window(window)
    _check_columns(frame)
    findings = Findings(notes=frame.attrs.get("notes", ()))
    pilot = frame[followed_up(frame, findings)].copy()
    if pilot.empty:
        raise InputError("The pilot has no patient with an outcome. Check the data and any row filter.")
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
    return pilot


def followed_up(frame: pd.DataFrame, findings: Findings) -> np.ndarray:
    """Which patients `derive` did not flag."""
    if ENDED_EARLY not in frame:
        return np.ones(len(frame), dtype=bool)
    early = (flags(frame[ENDED_EARLY]) == 1).to_numpy()
    if early.any():
        findings.note(f"Left out {counted(early.sum(), 'patient')} whose follow-up ended early.")
    return ~early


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
        findings.note(
            f"Counted {counted((long & ~alive).sum(), 'death')} after a stay longer than the window "
            "as within it. Such a patient scores 0 either way."
        )
    stay = stay.where(stay.notna(), shortest).clip(upper=window)
    care = days.get("care_days", 0 * stay).fillna(0).clip(upper=(window - stay).to_numpy())
    censored = {"initial_stay": stay, "care_days": care, "dah": (window - stay - care) * alive}
    return {name: values for name, values in censored.items() if name in days or name == "dah"}

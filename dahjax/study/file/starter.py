"""A commented study file for a user's data: the columns that were recognised, and the choices left."""

import json
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dahjax.data.cells.column_names import matching_columns, words_of
from dahjax.data.cells.deaths import LAST_KNOWN_DAY
from dahjax.data.cells.units import named_unit
from dahjax.data.episodes.derive import derive
from dahjax.data.episodes.records import EPISODE_COLUMNS, PATIENT_COLUMNS
from dahjax.data.files.readers import read_table
from dahjax.data.findings import listed
from dahjax.data.pilot import PILOT_COLUMNS, checked_pilot, read_pilot
from dahjax.errors import InputError
from dahjax.limits import MAX_WINDOW
from dahjax.study.file.recognition import free_days, likely_columns, may_record_deaths

_WINDOW = 90
_USUAL_WINDOWS = (28, 30, 60, 90, 180, 365, 730)
# Settings that some data cannot be read without. Each is written only if it is needed.
_PROVISIONAL = {
    "day_zero": (
        "first_admission",
        "no index date was recognised. Name it under patient_columns if there is one.",
    ),
    "rounding": ("up", 'some days are fractional. Round them "up", "down" or to the "nearest".'),
    "drop_incomplete": (True, "some records are incomplete. Leave them out, or complete the data."),
}
_HEADER = """\
# A dahjax study. Settle every line marked CHOOSE or CONFIRM, then run:
#   dahjax design {name} --out results
"""
_DESIGN = """
[endpoint]
# CHOOSE: the days of follow-up.
window = {window}
# CHOOSE: the stay that your protocol imposes. {shortest}
min_stay = {min_stay}
{model}
[effect]
# CHOOSE: what the treatment acts on. Here it is {acts_on}.
parameter = "{parameter}"
# CHOOSE: the smallest gain that matters, by one measure. This value only lets the file run.
mean_difference = {gain:g}
# median_difference = 2
# win_probability = 0.6

[trial]
# CHOOSE: the power, and the two-sided significance level.
power = 0.9
alpha = 0.05
# dropout = 0.1
trials = 10000
seed = 1
"""
_SELECT = """
[model.select]
# The pilot chooses the stay's distribution, by AIC.
families = { extension = "all" }
"""
_DAH_ONLY = """
[model]
# CHOOSE: Divide & Conquer needs the initial stay, so dah alone gets a simpler model.
name = "zero_adjusted_beta_binomial"
"""


@dataclass
class _Draft:
    """The [data] section: its lines, and the arguments that they stand for."""

    lines: list[str] = field(default_factory=list)
    column_lines: list[str] = field(default_factory=list)
    options: dict[str, object] = field(default_factory=dict)
    chosen: dict[str, str] = field(default_factory=dict)

    def set(self, key: str, value: object, choice: str | None = None) -> None:
        self.options[key] = value
        self.lines += [*_comment(f"CHOOSE: {choice}" if choice else ""), f"{key} = {_toml(value)}"]

    def name_columns(self, option: str, table: pd.DataFrame, roles: tuple[str, ...]) -> dict[str, str]:
        found = likely_columns(table, roles)
        self.column_lines += ["", f"[data.{option}]"]
        for role in roles:
            if role not in found and role == LAST_KNOWN_DAY:
                self.column_lines.append(
                    f'# {role} = ""  # the day of death or last contact, if deaths are at any time'
                )
                continue
            if role not in found:
                self.column_lines.append(f'# {role} = ""  # not recognised')
                continue
            name, *rivals = found[role]
            if name not in matching_columns(table, role):
                others = f" It could also be {listed(rivals)}." if rivals else ""
                self.column_lines += _comment(f"CONFIRM: taken from the column's name.{others}")
            self.column_lines.append(f"{role} = {_toml(name)}")
        chosen = self.options[option] = {role: names[0] for role, names in found.items()}
        self.chosen |= chosen
        if unused := [name for name in table if name not in chosen.values()]:
            self.column_lines += _comment(f"Other columns: {listed(unused, 60)}.")
        return chosen

    def without_deaths(self, table: pd.DataFrame) -> None:
        if hints := may_record_deaths(table):
            self.lines += _comment(f"CHOOSE: name the record of deaths below. It may be in {listed(hints)}.")
        else:
            self.set(
                "no_deaths", True, "no record of deaths was recognised. Name it below, unless nobody died."
            )


def starter_study(
    data_path: str | os.PathLike[str],
    study_path: str | os.PathLike[str],
    *,
    patients_path: str | os.PathLike[str] | None = None,
    **dialect: Any,
) -> str:
    """The text of a study file, to be saved at `study_path`, for a pilot or for episodes and their patients.

    `dialect` takes the `sheet`, `encoding`, `separator` and `decimal` of `read_pilot`. What only the user
    can know, such as which of 1 and 2 means death, is left unset and listed at the top.
    """
    dialect = {key: value for key, value in dialect.items() if value is not None}
    folder = Path(study_path).parent
    draft = _Draft()
    table = read_table(data_path, **dialect)
    read: Callable[..., pd.DataFrame]
    if patients_path is None:
        draft.lines.append(f"file = {_toml(_relative(data_path, folder))}")
        read = partial(read_pilot, data_path)
        provisional = _draft_pilot(draft, table)
    else:
        draft.lines.append(f"episodes = {_toml(_relative(data_path, folder))}")
        draft.lines.append(f"patients = {_toml(_relative(patients_path, folder))}")
        read = partial(derive, data_path, patients_path, window=_WINDOW)
        provisional = _draft_episodes(draft, table, read_table(patients_path, **dialect))
    for key, value in dialect.items():
        draft.set(key, value)
    lines = _HEADER.format(name=_printable(Path(study_path).name)).splitlines()
    pilot, window = None, _WINDOW
    try:
        pilot = _with_needed_settings(draft, read, provisional)
        window = _likely_window(pilot, draft.chosen.get("dah", ""))
        draft.lines += [
            line
            for note in pilot.attrs["notes"]
            if "time_unit" in note
            for line in _comment(f"CHOOSE: {note}")
        ]
        pilot = checked_pilot(pilot, window=window, min_stay=0)
    except InputError as error:
        pilot = None
        lines += ["#", "# CHOOSE: it cannot run until this is settled under [data], or in the data."]
        lines += [line for fault in str(error).splitlines() for line in _comment(fault)]
    lines += ["", "format = 1", "", "[data]", *draft.lines]
    lines += ["# CHOOSE: the patients who stand for the control arm. The default is all of them."]
    lines += ['# where = { arm = "control" }', *draft.column_lines]
    return "\n".join(lines) + "\n" + _design(pilot, window)


def _draft_pilot(draft: _Draft, table: pd.DataFrame) -> list[str]:
    # An identifier that repeats is another kind of code, and a pilot needs none.
    repeated = [name for name in likely_columns(table, ["id"]).get("id", []) if not table[name].is_unique]
    columns = draft.name_columns("columns", table.drop(columns=set(repeated) - {"id"}), PILOT_COLUMNS)
    if "initial_stay" not in columns and "dah" not in columns:
        if {"start", "end"} <= likely_columns(table, EPISODE_COLUMNS).keys():
            raise InputError("These look like episodes. Give their patient table too, with --patients FILE.")
    elif "initial_stay" in columns and "died" not in columns:
        draft.without_deaths(table)
    if "initial_stay" in columns and table[columns["initial_stay"]].isna().any():
        draft.lines += _comment(
            "CHOOSE: the days of follow-up, if an empty stay means not discharged by then."
        )
        draft.lines.append(f"# not_discharged = {_WINDOW}")
    if "dah" not in columns and (others := free_days(table)):
        draft.column_lines += _comment(
            f"CHOOSE: {listed(others)} may be another endpoint than this stay gives. To size the trial "
            "on it, keep only that column and the deaths in the file, and run dahjax init again."
        )
    if units := {
        role: unit
        for role, name in columns.items()
        if role not in ("id", "died") and (unit := named_unit(name))
    }:
        draft.set("time_unit", units, "the unit was taken from the column's name.")
    return ["rounding", "drop_incomplete"]


def _draft_episodes(draft: _Draft, episodes: pd.DataFrame, patients: pd.DataFrame) -> list[str]:
    kind = draft.name_columns("episode_columns", episodes, EPISODE_COLUMNS).get("kind")
    columns = draft.name_columns("patient_columns", patients, PATIENT_COLUMNS)
    if "death_date" not in columns and "died" not in columns:
        draft.without_deaths(patients)
    draft.set("count", "nights", 'count "nights", or "calendar_days" to include the day of discharge.')
    if kind:
        draft.lines += _comment(
            "CHOOSE: the kinds of episode that count as away. The default is all of them."
        )
        draft.lines.append(f"# away = {_toml(list(map(str, episodes[kind].dropna().unique()[:20])))}")
    return [key for key in _PROVISIONAL if key != "day_zero" or "index_date" not in columns]


def _with_needed_settings(draft: _Draft, read: Callable[..., pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """The data, after adding to `draft` those provisional settings without which they are refused."""
    settings = {key: _PROVISIONAL[key][0] for key in keys}
    try:
        pilot = read(**draft.options, **settings)
    except InputError:
        read(**draft.options)  # its refusal names every choice that is open
        raise
    for key in keys:
        fewer = {other: value for other, value in settings.items() if other != key}
        try:
            pilot, settings = read(**draft.options, **fewer), fewer
        except InputError:
            continue
    for key in settings:
        draft.set(key, *_PROVISIONAL[key])
    return pilot


def _likely_window(pilot: pd.DataFrame, dah_name: str) -> int:
    """The window that the data imply, or else the usual one."""
    alive = pilot[(pilot["died"] == 0).fillna(False)] if "died" in pilot else pilot
    totals = alive.filter(["initial_stay", "care_days", "dah"]).sum(axis=1)
    if "dah" in alive and "initial_stay" in alive:
        totals = totals[alive["dah"] > 0]
        return int(min(totals.mode().iloc[0], MAX_WINDOW)) if len(totals) else _WINDOW
    if "dah" in alive:
        named = [int(word) for word in words_of(dah_name).split() if word.isdecimal()]
        fitting = (window for window in (*named, *_USUAL_WINDOWS) if totals.max() <= window <= MAX_WINDOW)
        return next(fitting, MAX_WINDOW)
    longest = totals[alive["care_days"] > 0].max() if "care_days" in alive else 0
    return next((window for window in _USUAL_WINDOWS if window >= max(_WINDOW, longest)), MAX_WINDOW)


def _design(pilot: pd.DataFrame | None, window: int) -> str:
    values = {"model": _SELECT, "parameter": "stay", "acts_on": "the initial stay beyond min_stay"}
    if pilot is None:
        return _DESIGN.format(window=window, min_stay=0, shortest="It may be 0.", gain=1, **values)
    if "initial_stay" in pilot:
        away = pilot["initial_stay"][pilot["died"] == 0]
    else:
        away = window - pilot["dah"][pilot["dah"] > 0]
        values = {"model": _DAH_ONLY, "parameter": "home.mu", "acts_on": "the share of days at home"}
    least = int(away.min()) if len(away) else 0
    # A quarter of the days that could be saved is within reach of any model.
    gain = float(f"{min(2, (away - least).mean() / 4):.1g}") if away.nunique() > 1 else 1
    shortest = f"The shortest among these survivors is {least}."
    return _DESIGN.format(window=window, min_stay=least, shortest=shortest, gain=gain, **values)


def _relative(path: str | os.PathLike[str], folder: Path) -> str:
    """The path from the study's folder, so that both can move together, unless they share only the root."""
    target, folder = Path(path).expanduser().resolve(), folder.resolve()
    if target.parts[:2] != folder.parts[:2]:
        return target.as_posix()
    return Path(os.path.relpath(target, folder)).as_posix()


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    # JSON's strings, numbers, booleans and lists are TOML too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), 100, initial_indent="# ", subsequent_indent="#   ")

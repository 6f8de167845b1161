"""Where a study starts from, and the private folder that holds the only files it may read."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from dahjax.app.form import Roles
from dahjax.data.episodes.records import EPISODE_COLUMNS, PATIENT_COLUMNS
from dahjax.data.files.readers import read_table
from dahjax.data.pilot import PILOT_COLUMNS
from dahjax.errors import InputError
from dahjax.study.file.recognition import likely_columns
from dahjax.study.file.rules import Tables, table_at
from dahjax.study.file.section_faults import StudyError
from dahjax.study.file.starter import starter_study
from dahjax.study.file.study_file import _FILE_KEYS, StudyFile, _parsed, _text, study_from

STUDY_NAME = "study.toml"
DIALECT = ("sheet", "encoding", "separator", "decimal")
# With no pilot, every number must come from the user: an illustrative one could pass for theirs.
BLANK: dict[str, Tables] = {
    "summaries": {"control": {"summaries": {}}, "effect": {"parameter": "stay"}},
    "probabilities": {"effect": {"parameter": "odds"}},
}
_ROLES = {
    "file": ("columns", PILOT_COLUMNS),
    "episodes": ("episode_columns", EPISODE_COLUMNS),
    "patients": ("patient_columns", PATIENT_COLUMNS),
}


@dataclass(frozen=True)
class Examples:
    titles: Mapping[str, str]
    files: Callable[[str], Mapping[str, bytes]]


@dataclass(frozen=True)
class Start:
    """What the form first holds. Guessed columns are `unconfirmed`; `unread` is why none were found."""

    tables: Tables
    kind: str = "study"
    roles: Roles = field(default_factory=dict)
    unconfirmed: bool = False
    unread: str = ""


def plain_name(name: str) -> str:
    """A file's own name, with no folder, as every system allows it."""
    last = re.split(r"[/\\]", name)[-1]
    last = re.sub(r'[\x00-\x1f<>:"|?*]|^~|[. ]$', "_", last)[-60:]
    return re.sub(r"(?i)^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)|$)", "_", last)


def files_named(tables: Tables) -> dict[str, str]:
    """The files that `tables` ask for, by key, without their folders."""
    names = {key: table_at(tables, key.split(".")[0]).get(key.split(".")[1]) for key in _FILE_KEYS}
    return {key: plain_name(name) for key, name in names.items() if isinstance(name, str)}


def confined_study(tables: Tables, folder: Path) -> StudyFile:
    """The study, reading only what is in `folder`. No other path is so much as looked for."""
    present, faults, tables = {path.name for path in folder.iterdir()}, [], dict(tables)
    for key, name in files_named(tables).items():
        section, last = key.split(".")
        tables[section] = {**table_at(tables, section), last: name}
        if name not in present:
            faults.append((key, f"The page reads only files that you give it. Open {name} above."))
    if faults:
        raise StudyError(faults[0][1], faults)
    return study_from(tables, folder / STUDY_NAME)


def start_from(folder: Path, dialect: Tables | None = None) -> Start:
    """From a study file with any of its data, a pilot, or episodes with their patients."""
    paths = sorted(folder.iterdir())
    studies = [path for path in paths if path.suffix.lower() == ".toml"]
    if len(studies) == 1:
        tables = _parsed(_text(studies[0]), studies[0])
        return Start(tables, roles=_roles(tables, folder))
    if studies or len(paths) > 2:
        raise InputError("Open one pilot, or episodes with their patients, or one study file with its data.")
    dialect = {key: value for key, value in (dialect or {}).items() if key in DIALECT}
    try:
        if paths[1:]:
            paths.sort(key=lambda path: -len(likely_columns(read_table(path, **dialect), EPISODE_COLUMNS)))
        patients = paths[1] if paths[1:] else None
        text = starter_study(paths[0], folder / STUDY_NAME, patients_path=patients, **dialect)
    except InputError as error:
        keys = ["episodes", "patients"] if paths[1:] else ["file"]
        data = {key: path.name for key, path in zip(keys, paths, strict=True)} | dialect
        return Start({"data": data}, "pilot", unconfirmed=True, unread=str(error))
    start = Start(tomllib.loads(text), "pilot", unconfirmed=True)
    return replace(start, roles=_roles(start.tables, folder))


def _roles(tables: Tables, folder: Path) -> Roles:
    data, named, roles = table_at(tables, "data"), files_named(tables), {}
    dialect = {key: data[key] for key in DIALECT if key in data}
    for key, (option, names) in _ROLES.items():
        if f"data.{key}" in named:
            try:
                columns = list(map(str, read_table(folder / named[f"data.{key}"], **dialect)))
            except InputError:  # the study's own reading will say why, beside the field
                columns = []
            roles[f"data.{option}"] = (names, columns)
    return roles

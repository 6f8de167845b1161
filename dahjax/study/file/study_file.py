"""Reading a study file, and saying all that is wrong with it at once."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dahjax.data.files.delimited import BYTE_ORDER_MARKS
from dahjax.data.findings import shown
from dahjax.errors import InputError, suggest
from dahjax.study.file.fields import TAGS
from dahjax.study.file.rules import Tables, conflicts, data_options, table_at
from dahjax.study.file.schema import FORMAT, Data, Study, known_keys
from dahjax.study.file.section_faults import StudyError, key_in

PathLike = str | os.PathLike[str]
_LARGEST_FILE = 1_000_000
_MOST_FAULTS = 30
_FILE_KEYS = ("data.file", "data.episodes", "data.patients", "control.fit", "inference.predict")
_TABLE = "Give a table of keys, as in a [section] or { key = value }."
_REMEDIES = {
    "int_type": "Give a whole number, without quotes.",
    "float_type": "Give a number, without quotes.",
    "finite_number": "Give a finite number.",
    "string_type": "Give text in quotes.",
    "bool_type": "Give true or false, without quotes.",
    "list_type": "Give a list in [square brackets].",
    "dict_type": _TABLE,
    "model_type": _TABLE,
    "too_short": "Give at least one value.",
    "string_too_short": "Give some text, or remove the key.",
    "greater_than": "Give a number above {gt:,g}.",
    "greater_than_equal": "Give {ge:,.0f} or more.",
    "less_than": "Give a number below {lt:,g}, such as 0.9 for 90%.",
    "less_than_equal": "Give at most {le:,.0f}.",
    "literal_error": "That is not one of its values.",
    "union_tag_invalid": "It cannot take a value of that shape.",
    "value_error": "{error}",
}


@dataclass(frozen=True)
class StudyFile:
    """A valid study, its `tables` and `text` as written, and the `files` that it reads, by their keys."""

    path: Path
    text: str
    tables: Tables
    study: Study
    files: dict[str, Path]

    @property
    def inputs(self) -> list[Path]:
        return [self.path, *self.files.values()]


def read_study(path: PathLike, *, data: PathLike | None = None) -> StudyFile:
    """The study at `path`. `data` replaces its pilot file, and is not relative to the study file."""
    path = Path(path)
    text = _text(path)
    return _checked(path, text, _parsed(text, path), data)


def study_from(tables: Tables, path: PathLike) -> StudyFile:
    """The study that `tables` describe, as it would be read back from `path`. A key that is None is unset."""
    import tomli_w

    text = tomli_w.dumps(_without_none(tables))
    return _checked(Path(path), text, tomllib.loads(text), None)


def _without_none(tables: Tables) -> Tables:
    given = {name: value for name, value in tables.items() if value is not None}
    return {
        name: _without_none(value) if isinstance(value, Mapping) else value for name, value in given.items()
    }


def _checked(path: Path, text: str, tables: dict[str, object], data: PathLike | None) -> StudyFile:
    version = tables.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} is in format {version}, and this dahjax reads {FORMAT}. Upgrade dahjax.")
    if data is not None:
        if "episodes" in table_at(tables, "data"):
            raise InputError(f"{path} reads episodes and patients, which one data file cannot replace.")
        # What the study says of its own file is not true of another.
        kept = {k: v for k, v in table_at(tables, "data").items() if k not in ("description", "simulated")}
        tables["data"] = kept | {"file": os.fspath(data)}
    faults = []
    try:
        study = Study.model_validate(tables)
    except ValidationError as error:
        faults = [_sentence(fault) for fault in error.errors()]
    if "data" in tables:
        options = [*Data.model_fields, *data_options(table_at(tables, "data"))]
        faults += [
            _unknown(("data",), key, options) for key in table_at(tables, "data") if key not in options
        ]
    files = _files(tables, path.parent) | ({} if data is None else {"data.file": Path(data)})
    faults += [*conflicts(tables), *_absent(files)]
    _raise(path, faults)
    return StudyFile(path, text, tables, study, files)


def _raise(path: Path, faults: list[str]) -> None:
    if faults:
        lines = "".join(f"\n- {fault}" for fault in faults[:_MOST_FAULTS])
        message = f"{path} has {len(faults):,} faults:{lines}" if faults[1:] else f"{path}: {faults[0]}"
        raise StudyError(message, [(key_in(fault), fault) for fault in faults])


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE or path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet"):
        raise InputError(f"{path} is not a study file. `dahjax init {path}` writes one for a data file.")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _parsed(text: str, path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a study file.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = "Text goes in quotes, true and false are in lower case, and decimals have a point."
        if re.search("[\u2018\u2019\u201c\u201d\xa0\u2212\u2013]", line):
            hint = "Retype its curly quotes, long dashes or no-break spaces as plain ones."
        elif "\\" in line:
            hint = "Write paths with forward slashes, or in 'single quotes'."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "Give each key and section once."
        raise InputError(f"{path} is not valid TOML: {error}, in {shown(line.strip())}. {hint}") from None


def _files(tables: Tables, folder: Path) -> dict[str, Path]:
    names = {key: table_at(tables, key.split(".")[0]).get(key.split(".")[1]) for key in _FILE_KEYS}
    return {key: _located(name, folder) for key, name in names.items() if isinstance(name, str) and name}


def _located(name: str, folder: Path) -> Path:
    """`name` from the study's folder. A study written on Windows runs elsewhere too."""
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (Path's own raises for an unknown user)
    return path if os.path.exists(path) else folder / name.replace("\\", "/")  # noqa: PTH110 (never raises)


def _absent(files: Mapping[str, Path]) -> Iterator[str]:
    for key, path in files.items():
        if not os.path.isfile(path):  # noqa: PTH113 (never raises)
            yield f"{key}: there is no file {str(path)!r}. Paths in a study file start from its own folder."


def _unknown(table: tuple[str, ...], key: str, choices: list[str]) -> str:
    advice = suggest(key, choices)
    homes = [
        f"[{'.'.join(path)}]" if path else "the top of the file"
        for path, keys in known_keys().items()
        if key in keys and path[:1] != ("treatments",)
    ]
    if homes:
        advice = f"It belongs in {' or '.join(homes)}."
    return f"{'.'.join((*table, key))} is not a key. {advice}"


def _sentence(fault: ErrorDetails) -> str:
    steps = [step for step in fault["loc"] if step not in [each.tag for each in TAGS]]
    path = tuple(step for step in steps if isinstance(step, str))
    name = ".".join(path)
    if fault["type"] == "extra_forbidden":
        table = ("effect", *path[2:-1]) if path[0] == "treatments" else path[:-1]
        return _unknown(path[:-1], path[-1], known_keys()[table])
    if fault["type"] == "missing":
        return (
            "[endpoint] is missing. Add it, with window in days."
            if name == "endpoint"
            else f"{name} is missing."
        )
    template = _REMEDIES.get(fault["type"])
    remedy = template.format(**fault.get("ctx", {})) if template else f"{fault['msg']}."
    value = fault["input"]
    if isinstance(value, Mapping | list):
        return f"{name}: {remedy}"
    return f"{name} is {str(value).lower() if isinstance(value, bool) else shown(value)}. {remedy}"

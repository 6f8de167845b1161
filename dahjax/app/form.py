"""The form: a field for every key that the study file's schema has, and the tables that its entries make."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import NoneType, UnionType
from typing import Annotated, Literal, TypeGuard, Union, get_args, get_origin, get_type_hints

from pydantic.fields import FieldInfo

import dahjax as dj
from dahjax.app.boxes import text_of, value_of
from dahjax.study.file.fields import OneOf, Section
from dahjax.study.file.rules import Tables, data_options, table_at
from dahjax.study.file.schema import Data, Study

Entries = Mapping[str, str]
# By a key's name, such as "data.columns": the roles under it, and the columns that could take them.
Roles = Mapping[str, tuple[Sequence[str], Sequence[str]]]
# Sections that mean nothing without a key, and so need no switch.
_ALWAYS_OPEN = ("data", "effect")


@dataclass(frozen=True)
class Field:
    """One key. `name` is its whole path, such as "trial.power", and `text` what its box starts with."""

    key: str
    name: str
    text: str
    default: str = ""
    choices: Sequence[str] = ()
    verbatim: bool = False
    share: bool = False

    @property
    def given(self) -> bool:
        return bool(self.text)

    def value(self, entries: Entries) -> object:
        return value_of(entries.get(self.name, ""), verbatim=self.verbatim, share=self.share)


@dataclass(frozen=True)
class Table:
    """A section. An `optional` one has a switch, as it can mean something even with no keys."""

    key: str
    name: str
    given: bool
    optional: bool
    members: Sequence["Field | Table"] = field(default_factory=list)

    def value(self, entries: Entries) -> dict[str, object] | None:
        if self.optional and not entries.get(self.name):
            return None
        values = {each.key: value for each in self.members if (value := each.value(entries)) is not None}
        return values if values or self.optional else None

    def walk(self) -> Iterator["Field | Table"]:
        for member in self.members:
            yield member
            if isinstance(member, Table):
                yield from member.walk()


def form_for(tables: Tables, roles: Roles) -> Table:
    """The form, filled in from `tables`. A key that the schema lacks gets a box too, to be cleared."""
    return Table("", "", True, False, list(_members(Study, "", tables, roles)))


def _members(section: type[Section], prefix: str, given: Tables, roles: Roles) -> Iterator[Field | Table]:
    keys: dict[str, tuple[object, object]] = {
        info.alias or key: (Annotated[info.annotation, *info.metadata, None], _default(info))
        for key, info in section.model_fields.items()
    }
    keys |= _reader_keys(given) if section is Data else {}
    keys |= {key: (object, None) for key in given if key not in keys}
    for key, (annotation, default) in keys.items():
        name, value = prefix + key, given.get(key)
        if name in roles and isinstance(value, Mapping | None):
            yield _columns(key, name, table_at(value), *roles[name])
        else:
            yield _member(key, name, annotation, default, value, roles)


def _default(info: FieldInfo) -> object:
    return ... if info.is_required() or info.default_factory else info.default


def _reader_keys(data: Tables) -> dict[str, tuple[object, object]]:
    reader = dj.derive if "episodes" in data or "patients" in data else dj.read_pilot
    hints, defaults = get_type_hints(reader), reader.__kwdefaults__ or {}
    return {key: (hints[key], defaults.get(key)) for key in data_options(data)}


def _columns(key: str, name: str, given: Tables, roles: Sequence[str], columns: Sequence[str]) -> Table:
    fields = [
        Field(role, f"{name}.{role}", text_of(given.get(role), verbatim=True), "", columns, verbatim=True)
        for role in dict.fromkeys([*roles, *given])
    ]
    return Table(key, name, bool(given), False, fields)


def _member(key: str, name: str, kind: object, default: object, value: object, roles: Roles) -> Field | Table:
    shapes = [(shape, notes) for shape, notes in _shapes(kind) if shape is not NoneType]
    sections = [shape for shape, _ in shapes if _is_section(shape)]
    named = [get_args(shape)[-1] for shape, _ in shapes if get_origin(shape) is dict]
    if named and _is_section(named[0]) and value and isinstance(value, Mapping):
        each = [_member(k, f"{name}.{k}", named[0], None, inner, roles) for k, inner in value.items()]
        return Table(key, name, True, False, each)
    is_table = len(sections) == 1 and (len(shapes) == 1 or "." not in name)
    if is_table and isinstance(value, Mapping | None):
        members = list(_members(sections[0], f"{name}.", table_at(value), roles))
        return Table(key, name, value is not None, default is None and name not in _ALWAYS_OPEN, members)
    verbatim = [shape for shape, _ in shapes] == [str] and isinstance(value, str | None)
    share = any(1 in (getattr(n, "lt", None), getattr(n, "le", None)) for _, notes in shapes for n in notes)
    usual = "" if default is ... else text_of(default, verbatim=verbatim)
    choices = [_choices(*each) for each in shapes]
    listed = [each for some in choices for each in some] if all(choices) else []
    return Field(key, name, text_of(value, verbatim=verbatim), usual, listed, verbatim, share)


def _is_section(shape: object) -> TypeGuard[type[Section]]:
    return not get_args(shape) and isinstance(shape, type) and issubclass(shape, Section)


def _shapes(kind: object, notes: tuple[object, ...] = ()) -> Iterator[tuple[object, tuple[object, ...]]]:
    """Each type that an annotation allows, with its limits and validators."""
    if get_origin(kind) is Annotated:
        inner, *more = get_args(kind)
        for note in more:
            notes += tuple(note.metadata) if isinstance(note, FieldInfo) else (note,)
        yield from _shapes(inner, notes)
    elif get_origin(kind) in (Union, UnionType):
        for member in get_args(kind):
            yield from _shapes(member, notes)
    else:
        yield kind, notes


def _choices(shape: object, notes: Sequence[object]) -> list[str]:
    if shape is bool or get_origin(shape) is Literal:
        return [text_of(each) for each in get_args(shape) or (True, False)]
    checks = [getattr(note, "func", None) for note in notes]
    return [name for check in checks if isinstance(check, OneOf) for name in check.choices()]

"""The kinds of value that a study file holds, and the base of its sections."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, PlainValidator, Tag

from dahjax.errors import suggest
from dahjax.limits import MAX_GRID_CELLS, MAX_PATIENTS, MAX_REPLICATES, number_between, whole_number


class Section(BaseModel):
    """Strict, so that `true` is never read as 1 nor "0.05" as a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of `names` (by default, of all keys) that have a value."""
        values = {name: getattr(self, name) for name in names or type(self).model_fields}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class OneOf:
    """A name from a list that is imported only if it is needed."""

    choices: Callable[[], Iterable[str]]

    def __call__(self, value: object) -> object:
        if isinstance(value, str) and value not in (known := list(self.choices())):
            raise ValueError(suggest(value, known))
        return value


def one_of(choices: Callable[[], Iterable[str]]) -> BeforeValidator:
    return BeforeValidator(OneOf(choices))


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _spread(value: object) -> object:
    """A list from one number, or from `{from = 100, to = 2000, by = 100}`."""
    if not isinstance(value, Mapping):
        return _as_list(value)
    if set(value) != {"from", "to", "by"}:
        raise ValueError("A range has exactly three keys, as in { from = 100, to = 2000, by = 100 }.")
    start = number_between("from", value["from"], -MAX_PATIENTS, MAX_PATIENTS + 1)
    stop = number_between("to", value["to"], -MAX_PATIENTS, MAX_PATIENTS + 1)
    step = number_between("by", value["by"], 0, MAX_PATIENTS)
    if stop < start:
        raise ValueError(f"The range runs from {start:g} down to {stop:g}. Give the smaller number first.")
    count = whole_number("The range's length", ((stop - start) / step + 1e-9) // 1 + 1, 1, MAX_GRID_CELLS)
    return [float(f"{round(start + step * index, 12):.12g}") for index in range(count)]


def _flattened(value: object) -> object:
    """TOML reads an unquoted `extension.mu = 1` as a table within a table."""
    if not isinstance(value, Mapping):
        return value
    flat: dict[str, object] = {}
    for name, inner in value.items():
        nested = isinstance(inner, Mapping) and not {"from", "to", "by"} & set(inner)
        entries = {f"{name}.{key}": each for key, each in inner.items()} if nested else {name: inner}
        if repeated := set(entries) & set(flat):
            raise ValueError(f"{min(repeated)} is given twice. Keep one.")
        flat |= entries
    return flat


def _quantiles(value: object) -> object:
    """Days by probability. An unquoted `0.5 = 7` is the key 5 within the table 0."""
    if not isinstance(flat := _flattened(value), Mapping):
        return value
    try:
        quantiles = {float(probability): days for probability, days in flat.items()}
    except ValueError:
        raise ValueError('Give days by probability, as in { "0.5" = 7, "0.75" = 11 }.') from None
    if len(quantiles) < len(flat):
        raise ValueError("One probability is given twice. Keep one.")
    return quantiles


def _label(value: object) -> object:
    if not isinstance(value, str | int | float):
        raise ValueError("Give one number, or a label in quotes.")
    return value


def _days_or_column(value: object) -> object:
    value = _whole(value)
    if isinstance(value, bool) or not isinstance(value, int | str) or (isinstance(value, int) and value < 0):
        raise ValueError("Give a whole number of days, or a column's name in quotes.")
    return value


def _shape(value: object) -> str:
    return "<table>" if isinstance(value, Mapping) else "<list>" if isinstance(value, list) else "<value>"


def _shape_or_arms(value: object) -> str:
    return "<arms>" if isinstance(value, Mapping) and {"control", "treated"} & set(value) else _shape(value)


# A key that takes several shapes is judged by the shape given, so that one fault gets one message.
VALUE, LIST, TABLE, ARMS = TAGS = Tag("<value>"), Tag("<list>"), Tag("<table>"), Tag("<arms>")
BY_SHAPE, BY_SHAPE_OR_ARMS = Discriminator(_shape), Discriminator(_shape_or_arms)
WHOLE, LISTED, SPREAD = BeforeValidator(_whole), BeforeValidator(_as_list), BeforeValidator(_spread)
BY_PARAMETER = BeforeValidator(_flattened)
NOT_EMPTY = Field(min_length=1)

Text = Annotated[str, NOT_EMPTY]
Label = Annotated[Any, PlainValidator(_label)]
DaysOrColumn = Annotated[int | str, PlainValidator(_days_or_column)]
Chance = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Size = Annotated[int, Field(ge=4, le=MAX_PATIENTS), WHOLE]
Sizes = Annotated[list[Size], NOT_EMPTY, SPREAD]
Replicates = Annotated[int, Field(ge=1, le=MAX_REPLICATES), WHOLE]
Numbers = Annotated[list[float], NOT_EMPTY, SPREAD]
Quantiles = Annotated[dict[float, float], BeforeValidator(_quantiles)]


def names_in(module: str, name: str) -> Iterable[str]:
    return getattr(import_module(f"dahjax.{module}"), name)

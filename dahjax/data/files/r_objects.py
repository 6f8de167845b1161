"""A data frame from R's .rds and .rda files, with its factors, dates and missing values."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dahjax.data.files.libraries import reading
from dahjax.data.files.workbooks import chosen_table
from dahjax.errors import InputError

R_FORMATS = (".rds", ".rda", ".rdata")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
Attributes = Mapping[str, np.ndarray]


def read_r(path: Path, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    """The file's data frame, or the one that `sheet` names among several."""
    with reading(path, "rdata") as rdata:
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=path.suffix.lower())
        objects = _lists_in(rdata, parsed, path.stem, encoding or "utf-8")
        frames = {name: value for name, value in objects if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    return frames[chosen_table(list(frames), sheet, path, "data frame")]


def _lists_in(rdata: ModuleType, parsed: Any, name: str, encoding: str) -> Iterator[tuple[str, object]]:
    """The file's lists by name. A workspace may hold functions and models too, which rdata cannot convert."""
    kinds = rdata.parser.RObjectType

    def converted(node: object) -> object:
        return rdata.conversion.convert(
            replace(parsed, object=node), constructor_dict=_CLASSES, default_encoding=encoding
        )

    node = parsed.object
    if node.info.type == kinds.VEC:
        found = converted(node)
        yield from (
            (str(key), value) for key, value in (found if isinstance(found, dict) else {name: found}).items()
        )
    while node.info.type == kinds.LIST:
        tag, (value, node) = node.tag, node.value
        if value.info.type == kinds.VEC:
            with suppress(NotImplementedError):
                yield str(converted(tag)), converted(value)


def _floats(values: np.ndarray) -> np.ndarray:
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)  # R's NA is a NaN that sets off NumPy's warnings


def _moments(seconds: np.ndarray) -> pd.DatetimeIndex:
    known = np.isfinite(seconds)
    stamps = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("datetime64[s]")
    return pd.DatetimeIndex(np.where(known, stamps, np.datetime64("NaT", "s")))


def _date_times(values: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    # Without a zone of their own, R shows times on the reader's clock.
    zone = str(attributes.get("tzone", [""])[0]) or "tzlocal()"
    return _moments(_floats(values)).tz_localize("UTC").tz_convert(zone)


def _clock_fields(fields: Mapping[str, np.ndarray], _: Attributes) -> pd.Series:
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
    parts = pd.DataFrame({name: _floats(fields[field]) for name, field in names.items()})
    return pd.to_datetime(parts.add([1900, 1, 0, 0, 0, 0]), errors="coerce")


def _factor(values: np.ndarray, attributes: Attributes) -> pd.Categorical:
    levels = pd.Series(list(attributes["levels"]), dtype=object)
    labels = levels.reindex(np.nan_to_num(_floats(values)).astype(np.int64) - 1)
    return pd.Categorical(labels, categories=levels.dropna().tolist())


def _long_integers(values: np.ndarray, _: Attributes) -> pd.arrays.IntegerArray:
    bits = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


def _labelled(values: np.ndarray, attributes: Attributes) -> object:
    """haven's vectors keep their codes, without those that SPSS declares to be missing."""
    cells = pd.Series(_column(values))
    missing = cells.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= cells.between(*attributes["na_range"])
    return cells.mask(missing).to_numpy()


def _column(values: object) -> object:
    if isinstance(values, np.ma.MaskedArray) or (isinstance(values, np.ndarray) and values.dtype.kind == "f"):
        return _floats(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "UO":
        return values.astype(object)
    return values


def _frame(columns: Mapping[str, object], _: Attributes) -> pd.DataFrame:
    """Nested tables, matrices and lists are no covariates, and are left out."""
    # rdata gives a vector with names as an xarray.
    vectors = {
        name: getattr(cells, "data", cells) if hasattr(cells, "dims") else cells
        for name, cells in columns.items()
    }
    return pd.DataFrame(
        {str(name): _column(cells) for name, cells in vectors.items() if getattr(cells, "ndim", 0) == 1}
    )


_CLASSES: dict[str, Callable[..., object]] = {
    "data.frame": _frame,
    "factor": _factor,
    "Date": lambda days, _: _moments(np.floor(_floats(days)) * _SECONDS["days"]),
    "POSIXct": _date_times,
    "POSIXlt": _clock_fields,
    "difftime": lambda values, about: pd.to_timedelta(
        _floats(values) * _SECONDS[about["units"][0]], unit="s"
    ),
    "integer64": _long_integers,
    "haven_labelled": _labelled,
}

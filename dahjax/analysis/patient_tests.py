"""A user's test of one trial's patients: a JAX function of arrays, or a Python function of a DataFrame."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from dahjax.analysis.histogram import Histogram, Settings
from dahjax.errors import InputError
from dahjax.formulas.matrices import ranked_labels


@jax.tree_util.register_pytree_node_class
class Columns(dict[str, Array]):
    """Arrays by name, with an entry a patient on the last axis. As in a DataFrame, names are attributes."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"There is no column {name!r}, only {', '.join(self)}.")
        return self[name]

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], arrays: Iterable[Array]) -> Self:
        return cls(zip(names, arrays, strict=True))


def _plain(column: pd.Series) -> pd.Series:
    """Levels that are numbers stay those numbers."""
    return column.astype(object).infer_objects() if column.dtype.kind == "O" else column


def labelled(table: pd.DataFrame) -> list[str]:
    return [
        name for name, column in table.items() if isinstance(name, str) and _plain(column).dtype.kind == "O"
    ]


class _ComparedWithTextError(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Codes:
    """Stands in for labels' codes, to catch a comparison with text: JAX would quietly call it false."""

    codes: Array

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        if isinstance(other, str):
            raise _ComparedWithTextError(
                f"it compares with {other!r}, but a label is its place in sorted order"
            )
        return jnp.asarray(self.codes == other)

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        return ~self.__eq__(other)

    __hash__ = None  # type: ignore[assignment]


def as_numbers(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Labels become their places in sorted order, from 0. What is missing is NaN."""

    def numbers(column: pd.Series) -> np.ndarray:
        column = _plain(column)
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.asarray(column.tolist())
        known = column.notna().to_numpy()
        codes = np.full(len(column), np.nan) if column.hasnans else np.zeros(len(column), int)
        codes[known] = ranked_labels(column[known])[0]
        return codes

    return {name: numbers(column) for name, column in table.items() if isinstance(name, str)}


def takes_patients(function: Callable[..., object]) -> bool:
    """It has one argument, where a test of histograms has two."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [each for each in parameters if each.kind not in (each.KEYWORD_ONLY, each.VAR_KEYWORD)]
    required = [each for each in positional if each.default is each.empty]
    return len(required) == 1 and required[0].kind != required[0].VAR_POSITIONAL


def described(error: Exception) -> str:
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]:.200}"


@dataclass(frozen=True, eq=False)
class PatientTest:
    """No two are equal, so each call compiles the function afresh: what it reads may have changed."""

    function: Callable[..., object]

    def __call__(self, control: Histogram, treated: Histogram, settings: Settings) -> Array:
        """Histograms do not tell what it would say, so it has no large-sample z."""
        return jnp.full_like(control.total + treated.total, jnp.nan)

    def why_not_traced(self, trial: Mapping[str, object], labels: Iterable[str] = ()) -> str:
        """Empty if JAX can compile it for a trial with these columns, of which `labels` hold codes."""
        if "DataFrame" in str(next(iter(inspect.signature(self.function).parameters.values())).annotation):
            return "it asks for a DataFrame"
        results = []
        try:
            jax.eval_shape(lambda columns: results.append(self.function(Columns(columns))), dict(trial))
        except Exception as error:  # a function of a DataFrame can fail on arrays in any way
            return described(error)
        # One that catches its own errors returns a constant.
        if not isinstance(results[0], jax.core.Tracer):
            return "its result ignores the patients"
        return next(filter(None, (self._misreads(trial, name) for name in labels)), "")

    def _misreads(self, trial: Mapping[str, object], name: str) -> str:
        try:
            jax.eval_shape(
                lambda columns: self.function(Columns(columns | {name: _Codes(columns[name])})), dict(trial)
            )
        except Exception as error:  # any other use of the stand-in is a use of the codes as numbers
            return str(error) if isinstance(error, _ComparedWithTextError) else ""
        return ""

    def of_arrays(self, trial: Mapping[str, Array]) -> Array:
        p_value = self.function(Columns(trial))
        if not isinstance(p_value, Array) or p_value.shape or not jnp.issubdtype(p_value.dtype, jnp.floating):
            raise InputError(f"The test function returned {p_value!r:.200}. Return one p-value.")
        return p_value

    def of_frame(self, trial: pd.DataFrame) -> tuple[float, Exception | None]:
        """The p-value, or NaN and what the function raised."""
        try:
            p_value = self.function(trial)
        except Exception as error:  # a failed fit is counted, whatever its library raises
            return np.nan, error
        if isinstance(p_value, np.ndarray | Array) and p_value.size == 1:
            p_value = p_value.item()
        if not isinstance(p_value, Real) or isinstance(p_value, bool):
            raise InputError(
                f"The test function returned {p_value!r:.200}. Return one p-value, or NaN if none."
            )
        return float(p_value), None

    def of_finished_trial(self, trial: pd.DataFrame) -> tuple[float, Exception | None]:
        arrays = as_numbers(trial) | {"lost": np.zeros(len(trial), bool)}
        arrays |= {"died": arrays["died"] == 1} if "died" in arrays else {}
        with jax.enable_x64():
            if self.why_not_traced(arrays, labelled(trial)):
                return self.of_frame(trial)
            return float(self.of_arrays(jax.tree.map(jnp.asarray, arrays))), None

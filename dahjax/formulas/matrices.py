"""Design matrices: what each factor learnt from the pilot, and its columns for any other patients."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from dahjax.data.cells.column_names import check_in_use
from dahjax.data.cells.values import spelling
from dahjax.data.findings import named_rows, shown
from dahjax.errors import InputError, suggest
from dahjax.formulas.expressions import Column, State, parse_expression
from dahjax.formulas.terms import Formula, Term

INTERCEPT = "Intercept"
MAX_COLUMNS = 500  # in a saved fit
# A fit's time grows faster than the square of its coefficients, and is minutes at this many.
MAX_FITTED_COLUMNS = 200


@dataclass(frozen=True)
class Coding:
    """One factor: its levels with the reference first, or the width and state of its numeric basis."""

    source: str
    levels: tuple[str | float | int, ...] | None
    width: int
    state: State

    @classmethod
    def learn(cls, source: str, table: pd.DataFrame) -> "Coding":
        expression = parse_expression(source)
        state: State = {}
        values = expression.evaluate(table, state)
        dtype = table[expression.tree.name].dtype if isinstance(expression.tree, Column) else None
        declared = tuple(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else ()
        if not (expression.categorical or declared or values.dtype == object):
            return cls(source, None, 1 if values.ndim == 1 else values.shape[1], state)
        seen = sorted({label_of(value) for value in pd.unique(values.ravel())}, key=_numbers_first)
        _check_levels(expression.label, len(seen))
        order = expression.levels or declared or seen
        levels = [level for level in (_among(level, seen) for level in order) if level in seen]
        if expression.reference is not None:
            reference = _among(expression.reference, levels)
            if reference not in levels:
                raise InputError(
                    f"{expression.label} has no level {reference!r}. {suggest(reference, levels)}"
                )
            levels.sort(key=lambda level: level != reference)
        return cls(source, tuple(levels), len(levels), state)

    def names(self, contrasts: bool) -> list[str]:
        label = parse_expression(self.source).label
        if self.levels is None:
            return [label] if self.width == 1 else [f"{label}[{i + 1}]" for i in range(self.width)]
        if contrasts:
            return [f"{label}[T.{level}]" for level in self.levels[1:]]
        return [f"{label}[{level}]" for level in self.levels]

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """(rows, width): the basis, or an indicator of every level."""
        expression = parse_expression(self.source)
        values = expression.evaluate(table, self.state)
        if self.levels is None:
            return _finite_basis(expression.label, values, table.index)
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        labels = [label_of(value) for value in distinct]
        for label in labels:
            if label not in self.levels:
                raise InputError(
                    f"{expression.label} is {label!r}, which is not among the levels fitted. "
                    f"{suggest(label, self.levels)}"
                )
        return np.eye(self.width)[np.array([self.levels.index(label) for label in labels], int)[codes]]


def _check_levels(label: str, count: int) -> None:
    if count > MAX_FITTED_COLUMNS:
        raise InputError(
            f"{label} has {count:,} levels, above the limit of {MAX_FITTED_COLUMNS}. If it holds numbers, "
            f"make it numeric. If it names clusters, use a random effect: (1 | {label})."
        )


def _among(value: object, levels: list[str | float | int]) -> str | float | int:
    """The level that `value` names. R writes a number's level as text, and yes is read as 1."""
    label = label_of(value)
    if label in levels:
        return label
    kindred = (level for level in levels if isinstance(level, str) != isinstance(label, str))
    return next((level for level in kindred if spelling(level) == spelling(label)), label)


def label_of(value: object) -> str | float | int:
    """A level as JSON keeps it, so that 1, 1.0 and True are one level."""
    if isinstance(value, int | float | np.number | np.bool_):
        return int(value) if float(value).is_integer() else float(value)
    return str(value)


def ranked_labels(column: pd.Series) -> tuple[np.ndarray, list[str | float | int]]:
    """Each row's position among the column's sorted labels, and those labels."""
    if column.dtype.kind in "biuf":
        values, positions = np.unique(column.to_numpy(), return_inverse=True)
        return positions, values.tolist()
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    seen = [label_of(value) for value in distinct]
    position = {label: rank for rank, label in enumerate(sorted(set(seen), key=_numbers_first))}
    return np.array([position[label] for label in seen], int)[codes], list(position)


def _numbers_first(level: str | float) -> tuple[bool, str | float]:
    return isinstance(level, str), level


def _finite_basis(label: str, values: np.ndarray, index: pd.Index) -> np.ndarray:
    if values.dtype == object:
        try:
            values = values.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{label} was fitted as a number, but is now {values[0]!r}. Give numbers."
            ) from error
    basis = values[:, None] if values.ndim == 1 else values
    faulty = ~np.isfinite(basis).all(axis=1)
    if faulty.any():
        rows = named_rows(pd.Series(np.nan, index[faulty].unique()))
        raise InputError(f"{label} is not a finite number in {rows}. Correct the values or the transform.")
    return basis


def require_columns(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse covariates that are absent, incomplete, or neither numbers nor labels."""
    for name in columns:
        if name not in table.columns:
            raise InputError(f"There is no column {name!r}. {suggest(name, table.columns)}")
        column = table[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"There are several columns named {name!r}. Rename all but one.")
        if column.dtype.kind in "mMc":
            raise InputError(
                f"{name} has type {column.dtype}. Turn it into a number, such as a year or days."
            )
        check_in_use(table, [name])
        missing = column.isna().to_numpy()
        if missing.any():
            raise InputError(
                f"{name} is missing in {named_rows(column[missing])}. Fill it in, drop those patients, or "
                "leave it out of the formulas."
                + " If NA is one of its levels, list it in keep_na where the data are read."
                * (column.dtype.kind == "O")
            )


@dataclass(frozen=True)
class Design:
    """The fixed terms of a formula with the coding of each of their factors."""

    formula: Formula
    codings: Mapping[str, Coding]

    def _contrasts(self, term: Term, factor: str) -> bool:
        """R's rule: a factor drops its reference level if the rest of its term is in the model."""
        if self.codings[factor].levels is None:
            return False
        rest = set(term) - {factor}
        if rest:
            return any(rest == set(other) for other in self.formula.terms)
        main = [other for other in self.formula.terms if len(other) == 1 and self.codings[other[0]].levels]
        return self.formula.intercept or term != main[0]

    def _names_by_factor(self, term: Term) -> list[list[str]]:
        return [self.codings[factor].names(self._contrasts(term, factor)) for factor in term]

    def to_fit(self) -> "Design":
        """This design, if it is small enough to be fitted."""
        count = self.formula.intercept + sum(
            prod(map(len, self._names_by_factor(term))) for term in self.formula.terms
        )
        if count > MAX_FITTED_COLUMNS:
            raise InputError(
                f"{shown(str(self.formula))} has {count:,} coefficients, above the limit of "
                f"{MAX_FITTED_COLUMNS}. Use fewer terms, or a random effect for a factor with many levels."
            )
        return self

    def uses(self, column: str) -> list[bool]:
        """Whether each coefficient's term reads `column`."""
        uses = [False] * self.formula.intercept
        for term in self.formula.terms:
            uses += [column in Formula((term,)).columns] * prod(map(len, self._names_by_factor(term)))
        return uses

    @property
    def names(self) -> list[str]:
        names = [INTERCEPT] * self.formula.intercept
        for term in self.formula.terms:
            pieces = self._names_by_factor(term)
            if len(names) + prod(map(len, pieces)) > MAX_COLUMNS:
                raise InputError(f"'{self.formula}' has over {MAX_COLUMNS} coefficients. Use fewer terms.")
            names += map(":".join, product(*pieces))
        return names

    def matrix(self, table: pd.DataFrame, encoded: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """(rows, names). `encoded` keeps each factor's columns between calls on the same table."""
        encoded = {} if encoded is None else encoded
        ones = np.ones((len(table), 1))
        blocks = [ones[:, : int(self.formula.intercept)]]
        for term in self.formula.terms:
            block = ones
            for factor in term:
                if factor not in encoded:
                    encoded[factor] = self.codings[factor].encode(table)
                columns = encoded[factor][:, int(self._contrasts(term, factor)) :]
                width = block.shape[1] * columns.shape[1]
                block = (block[:, :, None] * columns[:, None, :]).reshape(len(table), width)
            blocks.append(block)
        return np.hstack(blocks)

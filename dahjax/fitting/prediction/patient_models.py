"""From fitted coefficients and a table of patients to the model of those patients."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dahjax.fitting.optimiser.scaled_regression import distinct_rows
from dahjax.fitting.parts.part_fit import PartFit, predictors
from dahjax.fitting.parts.part_outcome import LINK_COLUMNS, min_stays, uses_extension, with_extension
from dahjax.fitting.random_effects.clustering import FACTOR, Clustering
from dahjax.formulas.matrices import Design, ranked_labels
from dahjax.models.base import PartsModel
from dahjax.models.by_extension import ByExtension
from dahjax.models.comparators import Flipped, ZeroAdjusted
from dahjax.models.divide_and_conquer import DivideAndConquer

Etas = dict[str, dict[str, np.ndarray]]
"""Linear predictors by part and parameter: (patients,), with a last axis of extensions for linked care."""


def patterns(table: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows of `columns`, in an order that the patients' does not affect, and each patient's."""
    codes = [ranked_labels(table[name])[0] for name in columns]
    first, inverse = distinct_rows(np.column_stack([np.zeros(len(table), int), *codes]))
    return table[columns].iloc[first], inverse


def with_values(table: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, value in values.items():
        table[name] = value
    return table


@dataclass(frozen=True)
class Assembly:
    """The fitted parts within their window."""

    window: int
    min_stay: int | str
    parts: Mapping[str, PartFit]
    clustering: Clustering | None = None
    # Covariates that a part sees in place of the patients' own, to treat one part at a time.
    fixed_by_part: Mapping[str, Mapping[str, object]] = field(default_factory=dict, kw_only=True)

    @property
    def covariates(self) -> list[str]:
        """The columns that describe a patient, in the order of first use."""
        names = [name for part in self.parts.values() for name in part._columns if name not in LINK_COLUMNS]
        return list(dict.fromkeys([*names, self.min_stay] if isinstance(self.min_stay, str) else names))

    @property
    def recorded(self) -> list[str]:
        """The covariates and any grouping column."""
        return list(dict.fromkeys(self.covariates + ([self.clustering.group] if self.clustering else [])))

    def inputs(self, table: pd.DataFrame) -> list[str]:
        """The covariates, and the random effects if `table` has been given values for them."""
        effects = self.clustering.columns if self.clustering else []
        return self.covariates + [name for name in effects if name in table]

    def within_clusters(self, table: pd.DataFrame, named: Container[str]) -> pd.DataFrame:
        """`table` with its own clusters' fitted effects, if the grouping column is among those `named`."""
        return (
            self.clustering.at_modes(table) if self.clustering and self.clustering.group in named else table
        )

    def over_effects(self, table: pd.DataFrame, *, together: bool = True) -> tuple[pd.DataFrame, np.ndarray]:
        """Each row repeated over the nodes of random effects that have no values, and the nodes' weights."""
        if self.clustering is None or self.clustering.columns[0] in table:
            return table, np.ones(1)
        return self.clustering.over_nodes(table, together=together)

    @property
    def extensions(self) -> np.ndarray | None:
        """The extensions after which care may differ, or None if it does not depend on the stay."""
        columns = self.parts["care"]._columns if "care" in self.parts else []
        if "extension" in columns:
            return np.arange(self.window + 1 - (0 if isinstance(self.min_stay, str) else self.min_stay))
        return np.arange(2) if "extended" in columns else None

    def matrix(self, part: str, design: Design, table: pd.DataFrame, *, varies: bool = False) -> np.ndarray:
        """(patients, extensions, coefficients), without the leading axes along which nothing varies."""
        columns = design.formula.columns
        # The protocol stay's predictors are combined into one table, so they need one shape.
        peers = self.parts[part]._designs.values() if part == "protocol" else [design]
        varies |= any(peer.formula.random or set(peer.formula.columns) - set(LINK_COLUMNS) for peer in peers)
        table = with_values(table if varies else table.iloc[:1], self.fixed_by_part.get(part, {}))
        extensions = self.extensions if part == "care" else None
        if extensions is None:
            matrix = design.matrix(table)
        elif uses_extension(columns):
            grid = table.iloc[np.repeat(np.arange(len(table)), len(extensions))]
            matrix = design.matrix(with_extension(grid, np.tile(extensions, len(table))))
            matrix = matrix.reshape(len(table), len(extensions), matrix.shape[1])
        else:
            matrix = design.matrix(table)[:, None]
        return matrix if varies else matrix[0]

    def etas(self, table: pd.DataFrame, estimates: Mapping[str, np.ndarray] | None = None) -> Etas:
        """Leading axes of other `estimates` than the fitted ones, by part, lead in the result too."""
        etas: Etas = {}
        for name, part in self.parts.items():
            matrices = {each: self.matrix(name, design, table) for each, design in part._designs.items()}
            etas[name] = predictors(matrices, part._estimates if estimates is None else estimates[name])
            if self.clustering:
                factor = self.clustering.factor if estimates is None else estimates[FACTOR]
                terms = partial(self.matrix, name, table=table, varies=True)
                for each, offset in self.clustering.offsets(name, table, terms, factor).items():
                    etas[name][each] = etas[name][each] + offset
        return etas

    def model(self, table: pd.DataFrame, etas: Etas | None = None) -> PartsModel:
        """The model whose batch is the rows of `table`. Parameters that all share have no batch axis."""
        etas = self.etas(table) if etas is None else etas
        pieces: dict[str, Any] = {name: part._response.build(etas[name]) for name, part in self.parts.items()}
        if self.extensions is not None:
            pieces["care"] = ByExtension(pieces["care"])
        if "death" in pieces:
            pieces["p_death"] = pieces.pop("death")
        kind = ZeroAdjusted if "home" in pieces else Flipped if "away" in pieces else DivideAndConquer
        shortest = min_stays(table, self.min_stay) if isinstance(self.min_stay, str) else self.min_stay
        return kind(window=self.window, min_stay=shortest, **pieces)

"""Fitted random effects, and how they enter a table of patients.

A patient's standardised effects travel as extra columns of the table: a cluster's modes, a draw, or a
quadrature node. The rest of the fitting code then treats them as it treats covariates.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dahjax.errors import InputError, suggest
from dahjax.fitting.design import Design, label_of, require_columns
from dahjax.fitting.random_effects.quadrature import population_rule
from dahjax.fitting.random_effects.variances import Component

Label = str | float | int


def clusters_of(column: pd.Series) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Each row's cluster number, and the labels in order."""
    codes, values = pd.factorize(column)
    seen = [label_of(value) for value in values]
    labels = sorted(set(seen), key=lambda label: (isinstance(label, str), label))
    number = {label: position for position, label in enumerate(labels)}
    return np.array([number[label] for label in seen])[codes], tuple(labels)


@dataclass(frozen=True, eq=False)
class Clustering:
    """A cluster's effects are `factor` times a standard normal vector, whose fitted values are `modes`."""

    group: str
    labels: tuple[Label, ...]
    designs: Mapping[str, Mapping[str, Design]]  # By part and parameter.
    correlated: bool
    factor: np.ndarray
    components: tuple[Component, ...]
    modes: np.ndarray  # (clusters, effects)
    mode_errors: np.ndarray  # (clusters, effects), on the scale of the effects.
    orders: tuple[int, ...]  # Nodes along each axis, for a patient's pmf.
    gain: float  # What the correlations add to the parts' log-likelihoods.
    integration_error: float  # In standard errors; NaN if it could not be checked.

    @property
    def effects(self) -> list[tuple[str, str, str]]:
        """The part, parameter and term of each effect."""
        return [(part, name, term) for part, name, design in self._each_design() for term in design.names]

    @property
    def columns(self) -> list[str]:
        return [f"(random effect {number})" for number in range(len(self.factor))]

    def _each_design(self) -> Iterator[tuple[str, str, Design]]:
        return ((part, name, design) for part, own in self.designs.items() for name, design in own.items())

    def offsets(
        self, table: pd.DataFrame, matrix: Callable[[str, Design], np.ndarray], factor: np.ndarray
    ) -> Iterator[tuple[str, str, np.ndarray]]:
        """What to add to each part's parameter. `matrix` is (patients, [extensions,] effects).

        Leading axes of `factor` lead in the result.
        """
        effects, first = table[self.columns].to_numpy() @ factor.mT, 0
        for part, name, design in self._each_design():
            terms = matrix(part, design)
            own = effects[..., first : (first := first + terms.shape[-1])]
            yield (
                part,
                name,
                np.einsum("...ra,rea->...re" if terms.ndim == 3 else "...ra,ra->...r", own, terms),
            )

    def _with(self, table: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
        return table.assign(**dict(zip(self.columns, values.T, strict=True)))

    def at_modes(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` with the fitted effects of each patient's own cluster."""
        require_columns(table, [self.group])
        cluster, labels = clusters_of(table[self.group])
        number = {label: position for position, label in enumerate(self.labels)}
        for label in labels:
            if label not in number:
                raise InputError(
                    f"{self.group} is {label!r}, which is not among the clusters fitted. "
                    f"{suggest(label, self.labels[:20])} For a new cluster, leave {self.group} out."
                )
        return self._with(table, self.modes[[number[label] for label in labels]][cluster])

    def drawn(self, table: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        """`table` with a new draw for each cluster, or for each patient if it names no clusters."""
        cluster = np.arange(len(table))
        if self.group in table:
            require_columns(table, [self.group])
            cluster = clusters_of(table[self.group])[0]
        return self._with(table, random.normal(size=(cluster.max() + 1, len(self.factor)))[cluster])

    def over_nodes(self, table: pd.DataFrame, *, together: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """Each row of `table` repeated for each quadrature node, and the nodes' weights.

        If the rows are only to be averaged `together`, many of them may share the work of one rule.
        """
        nodes, weights = population_rule(self.orders, len(table) if together else 1)
        nodes = np.broadcast_to(nodes, (len(table), *nodes.shape[1:])).reshape(-1, len(self.factor))
        return self._with(table.iloc[np.repeat(np.arange(len(table)), len(weights))], nodes), weights

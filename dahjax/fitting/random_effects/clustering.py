"""Fitted random effects, and how they enter a table of patients.

A patient's standardised effects travel as extra columns of the table: a cluster's modes, a draw, or a
quadrature node. The rest of the fitting code then treats them as it treats covariates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dahjax.errors import InputError, suggest
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.random_effects.quadrature import population_rule
from dahjax.fitting.random_effects.variances import Component
from dahjax.formulas.matrices import Design, label_of, ranked_labels, require_columns

FACTOR = "random effects"
"""The key of the factor among estimates that are otherwise keyed by part."""


def _count_variances(designs: Mapping[str, Design]) -> int:
    """The number of SDs and correlations within the bar terms that have these designs."""
    return sum(len(design.names) * (len(design.names) + 1) // 2 for design in designs.values())


@dataclass(frozen=True, eq=False)
class Clustering:
    """A cluster's effects are `factor` times a standard normal vector, whose fitted values are `modes`."""

    group: str
    labels: tuple[str | float | int, ...]
    designs: Mapping[str, Mapping[str, Design]]  # By part and parameter.
    correlated: bool
    factor: np.ndarray
    components: tuple[Component, ...]
    modes: np.ndarray  # (clusters, effects)
    mode_errors: np.ndarray  # (clusters, effects), on the scale of the effects.
    # A row for each independent standard error: its move in these parts' estimates, then in the factor.
    directions: np.ndarray
    pmf_orders: tuple[int, ...]  # Nodes along each axis, to average a patient's pmf.
    fitting_orders: tuple[int, ...]  # Nodes an effect, in each separate integral of the likelihood.
    gain: float  # What the correlations between formulas add to the parts' log-likelihoods.
    integration_error: float  # In standard errors; NaN if it could not be checked.

    @property
    def names(self) -> list[str]:
        """Such as "extension.mu (Intercept)"."""
        return [
            f"{parameter if part == 'death' else f'{part}.{parameter}'} ({term})"
            for part, designs in self.designs.items()
            for parameter, design in designs.items()
            for term in design.names
        ]

    @property
    def columns(self) -> list[str]:
        return [f"(random effect {number})" for number in range(len(self.factor))]

    @property
    def n_parameters(self) -> int:
        """The number of correlations between formulas, which belong to no one part."""
        return len(self.components) - sum(map(_count_variances, self.designs.values()))

    def offsets(
        self, part: str, table: pd.DataFrame, matrix: Callable[[Design], np.ndarray], factor: np.ndarray
    ) -> dict[str, np.ndarray]:
        """What to add to each of a part's linear predictors. Leading axes of `factor` lead in the result.

        `matrix` gives an array of (patients, effects) or of (patients, extensions, effects).
        """
        effects, end, offsets = table[self.columns].to_numpy() @ factor.mT, 0, {}
        for name, designs in self.designs.items():
            for parameter, design in designs.items():
                start, end = end, end + len(design.names)
                if name == part:
                    terms = matrix(design)
                    product = "...ra,rea->...re" if terms.ndim == 3 else "...ra,ra->...r"
                    offsets[parameter] = np.einsum(product, effects[..., start:end], terms)
        return offsets

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """Each patient's position among the clusters fitted."""
        require_columns(table, [self.group])
        cluster, labels = ranked_labels(table[self.group])
        number = {label: position for position, label in enumerate(self.labels)}
        for label in map(label_of, labels):
            if label not in number:
                raise InputError(
                    f"{self.group} is {label!r}, which is not among the clusters fitted. "
                    f"{suggest(label, self.labels[:20])} For a new cluster, leave {self.group} out."
                )
        return np.array([number[label_of(label)] for label in labels], int)[cluster]

    def with_effects(self, table: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
        return table.assign(**dict(zip(self.columns, values.T, strict=True)))

    def at_modes(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` with the fitted effects of each patient's own cluster."""
        return self.with_effects(table, self.modes[self.numbers(table)])

    def at_zero(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` in a typical cluster, where each parameter has its median over clusters."""
        return self.with_effects(table, np.zeros((len(table), len(self.factor))))

    def drawn(self, table: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        """`table` with a new draw for each cluster, or for each patient if it names no clusters."""
        cluster = np.arange(len(table))
        if self.group in table:
            require_columns(table, [self.group])
            cluster = ranked_labels(table[self.group])[0]
        return self.with_effects(table, random.normal(size=(cluster.max() + 1, len(self.factor)))[cluster])

    def over_nodes(self, table: pd.DataFrame, *, together: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """Each row of `table` repeated for each quadrature node, and the nodes' weights.

        Rows that are only to be averaged `together` can share the work of one rule.
        """
        nodes, weights = population_rule(self.pmf_orders, len(table) if together else 1)
        nodes = np.broadcast_to(nodes, (len(table), *nodes.shape[1:])).reshape(-1, len(self.factor))
        return self.with_effects(table.iloc[np.repeat(np.arange(len(table)), len(weights))], nodes), weights


def counting_variances(parts: Mapping[str, PartFit], clustering: Clustering | None) -> dict[str, PartFit]:
    """`parts` with their own SDs and correlations among their parameters."""
    designs = clustering.designs if clustering else {}
    return {
        name: replace(part, _n_variances=_count_variances(designs.get(name, {})))
        for name, part in parts.items()
    }

"""One part's rows by cluster."""

from collections.abc import Mapping
from copy import copy

import numpy as np
from scipy.sparse import csr_array

from dahjax.fitting.optimiser.row_derivatives import derivatives_at
from dahjax.fitting.optimiser.scaled_regression import Problem, distinct_rows

_STEP = 1e-4


class ClusteredRows:
    """A `Problem` whose rows are merged only within a cluster.

    `fixed` and `random` are (rows, linear predictors, coefficients or effects), with orthonormal columns.
    """

    def __init__(
        self,
        problem: Problem,
        cluster: np.ndarray,
        clusters: int,
        bases: Mapping[int, np.ndarray],
        weights: np.ndarray | None = None,
    ) -> None:
        """`cluster` and the `bases` of the random terms, by parameter number, have a row for each patient."""
        self.problem, self.varying = problem, list(bases)
        first, self._row_of_patient = distinct_rows(
            np.column_stack([problem.row_of_patient, cluster, *bases.values()])
        )
        self.cluster, self._clusters = cluster[first], clusters
        self._weigh(np.bincount(self._row_of_patient, weights).astype(float))
        row = problem.row_of_patient[first]
        self._days = problem.y[row].astype(np.int32), problem.limit[row].astype(np.int32)
        owns = np.eye(len(problem.bases))[None]
        owner = [parameter for parameter, basis in bases.items() for _ in basis.T]
        self.fixed = np.hstack(problem.bases)[row, None] * owns[..., problem.owner]
        self.random = np.hstack(list(bases.values()))[first, None] * owns[..., owner]

    def resampled(self, counts: np.ndarray, weights: np.ndarray | None) -> "ClusteredRows":
        """Only the rows of clusters with `counts` above 0, and with any new `weights` of the patients."""
        rows, kept = copy(self), counts[self.cluster] > 0
        kept[0] = True  # The program needs a row, even if none of the clusters drawn has one in this part.
        rows.cluster, rows.fixed, rows.random = self.cluster[kept], self.fixed[kept], self.random[kept]
        rows._days = self._days[0][kept], self._days[1][kept]
        rows._weigh((self.weights if weights is None else np.bincount(self._row_of_patient, weights))[kept])
        return rows

    def _weigh(self, weights: np.ndarray) -> None:
        self.weights = weights
        rows = np.arange(len(self.cluster))
        self._totals = csr_array((self.weights, (self.cluster, rows)), (self._clusters, len(rows)))

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        """The sum over each cluster's patients of `values`, which has a first axis of rows."""
        totals = self._totals @ values.reshape(len(values), -1)
        return totals.reshape(len(totals), *values.shape[1:])

    def etas(self, coefficients: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(rows, nodes, predictors), for `effects` of shape (clusters, nodes, effects)."""
        return (self.fixed @ coefficients)[:, None] + effects[self.cluster] @ self.random.mT

    def derivatives(self, etas: np.ndarray, order: int = 2) -> list[np.ndarray]:
        """The log-likelihood at `etas`, then its derivatives in their last axis up to `order`."""
        rows, nodes, _ = etas.shape
        y, limit = (np.repeat(days, nodes) for days in self._days)
        joined = derivatives_at(self.problem.response, etas.reshape(rows * nodes, -1), y, limit, order)
        return [each.reshape(rows, nodes, *each.shape[1:]) for each in joined]

    def curvature_slope(self, etas: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """(rows, predictors): the gradient of Σ spread × curvature, at `etas` with one node.

        Central differences give these third derivatives to eight digits, and need no further compiling.
        """
        steps = _STEP * np.eye(etas.shape[-1])[self.varying]
        above, below = np.split(self.derivatives(etas + np.vstack([steps, -steps])[None])[2], 2, axis=1)
        return np.einsum("rlm,rlmk->rk", spread[:, self.varying], above - below) / (2 * _STEP)

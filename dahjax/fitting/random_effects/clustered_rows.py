"""One part's rows by cluster, and the only compiled program that random effects add."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.fitting.optimiser.compiled_newton import Kernel, call_compiled, derivatives_for
from dahjax.fitting.optimiser.scaled_regression import Problem, distinct_rows

_BLOCKS, _BLOCK = 64, 64
_STEP = 1e-4


@partial(jax.jit, static_argnums=(0, 1))
def _derive_blocks(
    kernel: Kernel, on_cpu: bool, etas: Array, y: Array, limit: Array, variant: Array, blocks: Array
) -> tuple[Array, ...]:
    """`row_derivatives` of the first `blocks` blocks. The shapes are fixed, so a kernel compiles once."""

    def fill(block: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        found = derivatives_for(kernel, on_cpu)(etas[block].T, y[block], limit[block], variant)
        return tuple(every.at[block].set(one) for every, one in zip(results, found, strict=True))

    empty = tuple(jnp.zeros(y.shape + etas.shape[-1:] * order, etas.dtype) for order in range(3))
    return jax.lax.fori_loop(0, blocks, fill, empty)


def _in_blocks(values: np.ndarray) -> np.ndarray:
    padded = np.empty((_BLOCKS * _BLOCK, *values.shape[1:]), values.dtype)
    padded[: len(values)], padded[len(values) :] = values, values[-1]
    return padded.reshape(_BLOCKS, _BLOCK, *values.shape[1:])


class ClusteredRows:
    """A `Problem` whose rows are merged only within a cluster.

    `fixed` and `random` are (rows, linear predictors, coefficients or effects), with orthonormal columns.
    """

    def __init__(
        self, problem: Problem, cluster: np.ndarray, clusters: int, bases: Mapping[int, np.ndarray]
    ) -> None:
        """`cluster` and the `bases` of the random terms, by parameter number, have a row for each patient."""
        from scipy.sparse import csr_array

        self.problem, self.varying = problem, list(bases)
        first, inverse = distinct_rows(np.column_stack([problem.row_of_patient, cluster, *bases.values()]))
        self.cluster, self.weights = cluster[first], np.bincount(inverse).astype(float)
        row = problem.row_of_patient[first]
        self._days = problem.y[row].astype(np.int32), problem.limit[row].astype(np.int32)
        self._totals = csr_array(
            (self.weights, (self.cluster, np.arange(len(first)))), (clusters, len(first))
        )
        owns = np.eye(len(problem.bases))[None]
        owner = [parameter for parameter, basis in bases.items() for _ in basis.T]
        self.fixed = np.hstack(problem.bases)[row, None] * owns[..., problem.owner]
        self.random = np.hstack(list(bases.values()))[first, None] * owns[..., owner]

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        """The sum over each cluster's patients of `values`, which has a first axis of rows."""
        totals = self._totals @ values.reshape(len(values), -1)
        return totals.reshape(len(totals), *values.shape[1:])

    def etas(self, coefficients: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(rows, nodes, predictors), for `effects` of shape (clusters, nodes, effects)."""
        return (self.fixed @ coefficients)[:, None] + effects[self.cluster] @ self.random.mT

    def derivatives(self, etas: np.ndarray, order: int = 2) -> list[np.ndarray]:
        """The log-likelihood at `etas`, then its derivatives in their last axis up to `order`."""
        response, (rows, nodes, _) = self.problem.response, etas.shape
        slots = np.array(response.slots)
        every = np.zeros((rows * nodes, response.predictors))
        every[:, slots] = etas.reshape(rows * nodes, -1)
        y, limit = (np.repeat(days, nodes) for days in self._days)
        pieces = []
        for first in range(0, len(y), _BLOCKS * _BLOCK):
            chunk = [values[first : first + _BLOCKS * _BLOCK] for values in (every, y, limit)]
            size = len(chunk[0])
            arguments = (*map(_in_blocks, chunk), response.variant, np.int32(-(-size // _BLOCK)))
            found = call_compiled(_derive_blocks, response.kernel, *arguments)[: order + 1]
            flat = [np.asarray(each).reshape(-1, *each.shape[2:])[:size] for each in found]
            pieces.append([each[np.ix_(np.arange(size), *[slots] * (each.ndim - 1))] for each in flat])
        joined = map(np.concatenate, zip(*pieces, strict=True))
        return [each.reshape(rows, nodes, *each.shape[1:]) for each in joined]

    def curvature_slope(self, etas: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """(rows, predictors): the gradient of Σ spread × curvature, at `etas` with one node.

        Central differences give these third derivatives to eight digits, and need no further compiling.
        """
        steps = _STEP * np.eye(etas.shape[-1])[self.varying]
        above, below = np.split(self.derivatives(etas + np.vstack([steps, -steps])[None])[2], 2, axis=1)
        return np.einsum("rlm,rlmk->rk", spread[:, self.varying], above - below) / (2 * _STEP)

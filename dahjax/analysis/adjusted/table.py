"""One trial as a regression reads it: a row for each patient, or a histogram for each kind and arm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A column is aliased if the earlier ones leave less than this share of its sum of squares.
ALIASED = 1e-10
_MOST_PRODUCTS = 2**18


class Table(NamedTuple):
    """With no `category`, `counts` has a column for each. With one, it has a single column of 0 or 1."""

    terms: Array  # (row, term): 1 for the treated arm, then the covariates. There is no intercept.
    counts: Array  # (row, category or 1)
    category: Array | None = None  # (row)

    @classmethod
    def of_histograms(cls, covariates: Array, counts: Array) -> "Table":
        """From `covariates` by (kind, term) and `counts` by (arm, kind, category)."""
        arm = np.repeat([0.0, 1.0], len(covariates))
        terms = jnp.column_stack([arm, jnp.tile(covariates, (2, 1))])
        return cls(terms, counts.reshape(len(arm), -1))

    def in_cells(self, by_category: Array) -> Array:
        """Each cell's value, to broadcast with `counts`."""
        if self.category is None:
            return by_category[None, :]
        return by_category.at[self.category].get(mode="promise_in_bounds")[:, None]

    def by_category(self, cells: Array, factors: Array, categories: int) -> Array:
        """(category, factor): the sums over rows of `cells` times `factors`, which are by (row, factor)."""
        if self.category is None:
            return cells.T @ factors
        return jax.ops.segment_sum(cells * factors, self.category, categories, mode="promise_in_bounds")

    def totals(self, cells: Array, categories: int) -> Array:
        """The sum of `cells` in each category."""
        if self.category is None:
            return cells.sum(0)
        return jax.ops.segment_sum(cells[:, 0], self.category, categories, mode="promise_in_bounds")

    def _products(self) -> Array | None:
        """Where trials share their rows, these make one large matrix product of many small ones."""
        rows, terms = self.terms.shape
        if self.category is not None or rows * terms**2 > _MOST_PRODUCTS:
            return None
        return (self.terms[:, :, None] * self.terms[:, None, :]).reshape(rows, -1)

    def gram(self, weights: Array) -> Array:
        """XᵀWX"""
        if (products := self._products()) is None:
            return (self.terms * weights[:, None]).T @ self.terms
        return (weights @ products).reshape(self.terms.shape[1], -1)

    def quadratic(self, matrix: Array) -> Array:
        """xᵀMx for each row."""
        if (products := self._products()) is None:
            return jnp.sum((self.terms @ matrix) * self.terms, axis=1)
        return products @ matrix.ravel()


def inverse_without_aliases(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix, by sweeping, and its rank.

    As in R, a column that the earlier ones explain is dropped: its row and column are 0. `scale` is the
    diagonal against which that is judged.
    """
    index = jnp.arange(len(matrix))

    def sweep(pivot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, rank = state
        row, here = swept[pivot], index == pivot
        kept = row[pivot] > ALIASED * scale[pivot]
        line = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None, :], 0, swept)
        return rest - jnp.outer(line, line) * jnp.where(kept, 1 / row[pivot], 0), rank + kept

    swept, rank = lax.fori_loop(0, len(matrix), sweep, (matrix, jnp.zeros((), matrix.dtype)))
    return -swept, rank

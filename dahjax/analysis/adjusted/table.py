"""One trial as a regression reads it: a list of patients, or a histogram for each kind and arm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

INTERCEPT, ARM = 0, 1
# A column is aliased if the earlier ones leave less than this share of its sum of squares.
_ALIASED = 1e-10
_MOST_PRODUCTS = 2**18


def picked(values: Array, index: Array) -> Array:
    """`values[index]`, without the checks that cost as much as the look-up."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(totals: Array, index: Array, values: Array) -> Array:
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def model_rows(covariates: Array | np.ndarray) -> Array:
    """The terms of each kind of patient in the control arm, then in the treated arm."""
    arm = np.repeat([0.0, 1.0], len(covariates))
    return jnp.column_stack([np.ones_like(arm), arm, jnp.tile(covariates, (2, 1))])


class Table(NamedTuple):
    """`counts` is by (row, category), or is 0 or 1 for each patient. Either are its cells.

    Each patient has a `category`, and a `row` unless the rows are the patients themselves.
    """

    terms: Array  # (row, term): the intercept, 1 for the treated arm, then the covariates
    counts: Array
    category: Array | None = None
    row: Array | None = None

    def of_category(self, values: Array) -> Array:
        """Each cell's value, to broadcast with `counts`."""
        return values[None, :] if self.category is None else picked(values, self.category)

    def of_row(self, values: Array) -> Array:
        if self.category is None:
            return values[:, None]
        return values if self.row is None else picked(values, self.row)

    def by_row(self, cells: Array) -> Array:
        if self.category is None:
            return cells.sum(1)
        return cells if self.row is None else added(jnp.zeros(len(self.terms)), self.row, cells)

    def by_category(self, cells: Array, categories: int) -> Array:
        return cells.sum(0) if self.category is None else added(jnp.zeros(categories), self.category, cells)

    def terms_by_category(self, cells: Array, categories: int) -> Array:
        """(category, term): the sums of `cells` times their terms."""
        if self.category is None:
            return cells.T @ self.terms
        totals = jnp.zeros((categories, self.terms.shape[1]))
        return added(totals, self.category, cells[:, None] * self.of_row(self.terms))

    def _products(self) -> Array | None:
        """Where trials share their rows, these make one large matrix product of many small ones."""
        rows, terms = self.terms.shape
        if (self.category is not None and self.row is None) or rows * terms**2 > _MOST_PRODUCTS:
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
        kept = row[pivot] > _ALIASED * scale[pivot]
        line = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None, :], 0, swept)
        return rest - jnp.outer(line, line) * jnp.where(kept, 1 / row[pivot], 0), rank + kept

    swept, rank = lax.fori_loop(0, len(matrix), sweep, (matrix, jnp.zeros((), matrix.dtype)))
    return -swept, rank

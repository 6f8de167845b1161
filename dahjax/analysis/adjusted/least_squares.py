"""Analysis of covariance, of days or of ranks, with MacKinnon and White's HC2 standard error."""

import jax.numpy as jnp
from jax import Array

from dahjax.analysis.adjusted.table import ARM, INTERCEPT, Table, inverse_without_aliases
from dahjax.analysis.unequal_variances import Contrast

_ROUNDING = 1e-11


def midranks(table: Table, categories: int) -> Array:
    """Each category's (midrank − ½) / n. Its difference between arms is the win probability less ½."""
    pooled = table.by_category(table.counts, categories)
    return (jnp.cumsum(pooled) - pooled / 2) / jnp.maximum(pooled.sum(), 1)


def ancova(table: Table, scores: Array) -> Contrast:
    """The arm's coefficient when each category has its score, on the residual degrees of freedom.

    The variance is Σ a²e² / (1 − h) over patients, for weights a in the coefficient, residuals e and
    leverages h. A patient alone in a level has h = 1, and adds nothing to either. The estimate is NaN if
    no residual is left to judge a difference by.
    """
    if table.category is None:
        patients, sums, squares = (table.counts @ jnp.stack([scores**0, scores, scores**2], axis=1)).T
    else:
        own = table.of_category(scores)
        patients, sums, squares = (table.by_row(table.counts * own**power) for power in range(3))
    gram = table.gram(patients)
    inverse, rank = inverse_without_aliases(gram, jnp.diagonal(gram))
    coefficients = inverse @ (sums @ table.terms)
    fitted, weight = table.terms @ coefficients, table.terms @ inverse[ARM]
    residuals, free = squares - fitted * (2 * sums - patients * fitted), 1 - table.quadratic(inverse)
    variance = jnp.sum(jnp.where(free > 1e-8, weight**2 * residuals / free, 0))

    total, treated, estimate = gram[INTERCEPT, INTERCEPT], gram[ARM, ARM], coefficients[ARM]
    compared = jnp.minimum(treated, total - treated) > 1
    varies = variance * total**2 > _ROUNDING * squares.sum()
    failed = compared & ((total <= rank) | (~varies & (jnp.abs(estimate) > 1e-6)))
    return Contrast(
        jnp.where(failed, jnp.nan, estimate),
        jnp.where(compared & varies, variance, 0),
        jnp.maximum(total - rank, 1),
    )

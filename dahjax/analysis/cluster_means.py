"""The effect of treatment in a cluster trial, from the mean score of each cluster in each period.

The means are fitted by generalised least squares on the period and the arm. The weights come from moment
estimates of three variances: between clusters, between a cluster's periods, and between patients. The
standard error comes from the clusters' residuals, so it does not rest on those weights being right.
With one period and equal clusters and arms, this is the t test of the cluster means.

Arrays have the axes (cluster, period, trial). A cluster-period with no patient counts for nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dahjax.analysis.registry import TESTS, ResolvedTest
from dahjax.analysis.unequal_variances import Contrast
from dahjax.errors import InputError

CLUSTER_TESTS = {"welch": "days", "mann_whitney": "ranks"}
FEWEST_CLUSTERS = 4
_TINY = 1e-12


def require_cluster_test(test: ResolvedTest, option: str) -> None:
    if test.name not in CLUSTER_TESTS or test.test is not TESTS[test.name]:
        raise InputError(
            f"The test {test.name!r} does not go with {option}: clusters are compared by their means. "
            "Give test='welch' for means of days, which can have a margin, or 'mann_whitney' for mean ranks."
        )


class _Weights(NamedTuple):
    """The inverse of a cluster's covariance, which is diag(own) less `shared` times own's outer product."""

    own: Array
    shared: Array  # (cluster, 1, trial)

    def times(self, values: Array) -> Array:
        return self.own * (values - self.shared * jnp.sum(self.own * values, 1, keepdims=True))


def _by_term(values: Array, treated: Array) -> Array:
    """Each cluster's products with the model's columns: (cluster, each period and then the arm, trial)."""
    return jnp.concatenate([values, jnp.sum(values * treated, 1, keepdims=True)], axis=1)


def _fitted(coefficients: Array, treated: Array) -> Array:
    return coefficients[None, :-1] + coefficients[None, -1:] * treated


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices by (row, column, trial), elementwise in the trials."""
    numbers = jnp.arange(len(matrix))

    def sweep(index: Array, matrix: Array) -> Array:
        chosen, row = (numbers == index)[:, None], matrix[index]
        scaled = jnp.where(chosen, -1, row) / row[index][None]
        matrix = jnp.where(chosen[None], scaled[:, None], matrix - row[:, None] * scaled[None])
        return jnp.where(chosen[:, None], scaled[None], matrix)

    return -lax.fori_loop(0, len(matrix), sweep, matrix)


def _period_means(values: Array, patients: Array) -> Array:
    total = jnp.sum(patients, 0, keepdims=True)
    return jnp.sum(patients * values, 0, keepdims=True) / jnp.maximum(total, 1)


def _estimated_weights(means: Array, patients: Array, treated: Array, squares: Array) -> _Weights:
    """By moments, from the residuals of a fit that takes patients as independent."""
    total, cells = patients.sum((0, 1)), jnp.sum(patients > 0, (0, 1))
    within = jnp.maximum(squares - jnp.sum(patients * means**2, (0, 1)), 0) / jnp.maximum(total - cells, 1)
    y, x = means - _period_means(means, patients), treated - _period_means(treated, patients)
    slope = jnp.sum(patients * x * y, (0, 1)) / jnp.sum(patients * x * x, (0, 1))
    roots = jnp.sqrt(patients)
    residuals = roots * (y - slope[None, None] * x)
    terms = jnp.sum(patients.sum(0) > 0, 0) + 1
    inflation, squared = cells / jnp.maximum(cells - terms, 1), jnp.sum(residuals**2, (0, 1))
    pairs = jnp.sum(roots.sum(1) ** 2, 0) - total
    products = jnp.sum(residuals.sum(1) ** 2, 0) - squared
    lasting = jnp.where(pairs > 0.5, jnp.maximum(inflation * products / jnp.maximum(pairs, 0.5), 0), 0)
    passing = jnp.maximum((inflation * squared - cells * within) / total - lasting, 1e-6 * lasting + _TINY)
    own = patients / (passing[None, None] * patients + within[None, None] + _TINY)
    return _Weights(own, lasting[None, None] / (1 + lasting[None, None] * own.sum(1, keepdims=True)))


def cluster_contrast(sums: Array, patients: Array, treated: Array, squares: Array) -> Contrast:
    """From each cluster-period's sum of scores, its patients and its arm (0 or 1, with one trial).

    `squares` is the sum of all patients' squared scores, by trial. The degrees of freedom are clusters − 2.
    The result is NaN where the arms cannot be compared.
    """
    means = sums / jnp.maximum(patients, 1)
    weights = _estimated_weights(means, patients, treated, squares)
    totals, periods = _by_term(weights.own, treated), means.shape[1]
    # The ridge lets a period be empty.
    diagonal = jnp.eye(periods + 1)[..., None] * (totals.sum(0) + _TINY**2)[None]
    overlap = jnp.sum(weights.own * treated, 0)
    information = diagonal.at[:-1, -1].set(overlap).at[-1, :-1].set(overlap)
    if periods > 1:
        information -= jnp.sum((weights.shared * totals)[:, :, None] * totals[:, None], 0)
    covariance = _inverse(information)
    coefficients = jnp.sum(covariance * _by_term(weights.times(means), treated).sum(0)[None], 1)

    # The estimate is the sum of `influence` times the means. Dividing by 1 − leverage makes each cluster's
    # squared residual unbiased where the weights are right: with one period, this is HC2.
    direction = _fitted(covariance[-1], treated)
    influence = weights.times(direction)
    pull = _by_term(influence, treated)
    modelled = jnp.sum(influence * direction, 1)
    absorbed = jnp.sum(pull * jnp.sum(covariance[None] * pull[:, None], 2), 1)
    free = 1 - absorbed / jnp.where(modelled > 0, modelled, 1)
    errors = jnp.sum(influence * (means - _fitted(coefficients, treated)), 1)
    # The floor keeps rounding from passing for an effect where nobody differs.
    variance = jnp.sum(errors**2 / jnp.maximum(free, _TINY), 0) + (1e-4 / patients.sum((0, 1))) ** 2
    df = jnp.sum(patients.sum(1) > 0, 0) - 2.0
    # A cluster that alone carries the comparison leaves no residual by which to judge it.
    usable = (df >= FEWEST_CLUSTERS - 2) & jnp.all(
        (free > 1e-8) | (modelled < 1e-8 * modelled.sum(0)[None]), 0
    )
    return Contrast(jnp.where(usable, coefficients[-1], jnp.nan), variance, df)

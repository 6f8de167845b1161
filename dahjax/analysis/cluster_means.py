"""The effect of treatment in a cluster trial, from the mean score of each cluster in each period.

The means are fitted by generalised least squares on the period and the arm. The weights come from moment
estimates of three variances: between clusters, between a cluster's periods, and between patients. The
standard error comes from the clusters' residuals, so it does not rest on those weights being right.
With one period and equal clusters and arms, this is the t test of the cluster means.

Work is done one cluster at a time, elementwise in the trials on the last axis: on a CPU that is several times
faster than XLA's reductions. A cluster-period with no patient counts for nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dahjax.analysis.registry import TESTS, ResolvedTest
from dahjax.analysis.unequal_variances import Contrast
from dahjax.errors import InputError

CLUSTER_TESTS = {"welch": "days", "mann_whitney": "ranks"}
FEWEST_CLUSTERS = 4
_TINY = 1e-12
_MOST_UNROLLED = 12


def require_cluster_test(test: ResolvedTest, option: str) -> None:
    if test.name not in CLUSTER_TESTS or test.test is not TESTS[test.name]:
        raise InputError(
            f"The test {test.name!r} does not go with {option}: clusters are compared by their means. "
            "Give test='welch' for means of days, which can have a margin, or 'mann_whitney' for mean ranks."
        )


class _Cluster(NamedTuple):
    """By (period, trial)."""

    means: Array
    patients: Array
    treated: Array

    def by_term(self, values: Array) -> Array:
        """Their products with the model's columns: each period's, then the arm's."""
        return jnp.concatenate([values, _total(values * self.treated)[None]])

    def fitted(self, coefficients: Array) -> Array:
        return coefficients[:-1] + coefficients[-1:] * self.treated


# Adds up, over the clusters, each of the arrays that a function gives for one.
_Summing = Callable[[Callable[[_Cluster], list[Array]]], list[Array]]


class _Variances(NamedTuple):
    """By trial."""

    lasting: Array  # between clusters
    passing: Array  # between a cluster's periods
    within: Array  # between patients

    def weights(self, cluster: _Cluster) -> tuple[Array, Array]:
        """The inverse of its means' covariance is diag(own), less `shared` times own's outer product."""
        own = cluster.patients / (self.passing[None] * cluster.patients + self.within[None] + _TINY)
        return own, self.lasting / (1 + self.lasting * _total(own))

    def weighted(self, cluster: _Cluster, values: Array) -> Array:
        own, shared = self.weights(cluster)
        return own * (values - (shared * _total(own * values))[None])


def _total(values: Array) -> Array:
    """Over the first axis."""
    return sum(jnp.unstack(values[1:]), values[0]) if 1 < len(values) <= _MOST_UNROLLED else values.sum(0)


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices by (row, column, trial)."""
    numbers = jnp.arange(len(matrix))

    def sweep(index: Array, matrix: Array) -> Array:
        chosen, row = (numbers == index)[:, None], matrix[index]
        scaled = jnp.where(chosen, -1, row) / row[index][None]
        matrix = jnp.where(chosen[None], scaled[:, None], matrix - row[:, None] * scaled[None])
        return jnp.where(chosen[:, None], scaled[None], matrix)

    return -lax.fori_loop(0, len(matrix), sweep, matrix)


def _estimated_variances(summed: _Summing, squares: Array) -> tuple[_Variances, Array]:
    """By moments, from the residuals of a fit that takes patients as independent. With their number."""

    def by_period(cluster: _Cluster) -> list[Array]:
        means, patients, treated = cluster
        sums = patients * means
        return [jnp.stack([patients, patients * treated, sums, sums * treated, sums * means, patients > 0])]

    patients, treated, sums, treated_sums, between, filled = summed(by_period)[0]
    share, mean = (each / jnp.maximum(patients, 1) for each in (treated, sums))
    slope = _total(treated_sums - share * sums) / _total(treated * (1 - share))
    coefficients = jnp.concatenate([mean - share * slope[None], slope[None]])

    def of_residuals(cluster: _Cluster) -> list[Array]:
        roots = jnp.sqrt(cluster.patients)
        residuals = roots * (cluster.means - cluster.fitted(coefficients))
        return [_total(residuals**2), _total(residuals) ** 2, _total(roots) ** 2]

    (squared, products, pairs), total, cells = summed(of_residuals), _total(patients), _total(filled)
    within = jnp.maximum(squares - _total(between), 0) / jnp.maximum(total - cells, 1)
    inflation = cells / jnp.maximum(cells - _total(jnp.sign(patients)) - 1, 1)
    lasting = jnp.where(pairs > total + 1, inflation * (products - squared) / (pairs - total), 0).clip(0)
    passing = jnp.maximum((inflation * squared - cells * within) / total - lasting, 1e-6 * lasting + _TINY)
    return _Variances(lasting, passing, within), total


def cluster_contrast(
    sums: Array, patients: Array, treated: Array, squares: Array, clusters: Array | int
) -> Contrast:
    """From the sum of scores, the patients and the arm (0 or 1) by (cluster, period, trial or 1).

    Only the first `clusters` count. `squares` is the sum of all patients' squared scores, by trial. The
    degrees of freedom are the clusters with a patient, less 2. A trial that cannot be analysed gives NaN.
    """
    table = _Cluster(sums / jnp.maximum(patients, 1), patients, treated)

    def summed(function: Callable[[_Cluster], list[Array]]) -> list[Array]:
        def of(index: Array | int) -> list[Array]:
            return function(_Cluster(*(each[index] for each in table)))

        zeros = [jnp.zeros(each.shape, each.dtype) for each in jax.eval_shape(of, 0)]
        return lax.fori_loop(
            0, clusters, lambda index, so_far: jax.tree.map(jnp.add, so_far, of(index)), zeros
        )

    variances, total = _estimated_variances(summed, squares)

    def normal_equations(cluster: _Cluster) -> list[Array]:
        own, shared = variances.weights(cluster)
        terms, weighted = cluster.by_term(own), variances.weighted(cluster, cluster.means)
        outer = (shared[None] * terms)[:, None] * terms[None]
        return [terms, own * cluster.treated, outer, cluster.by_term(weighted)]

    diagonal, overlap, outer, right = summed(normal_equations)
    # The ridge lets a period be empty.
    information = jnp.eye(len(diagonal))[..., None] * (diagonal + _TINY**2)[None]
    covariance = _inverse(information.at[:-1, -1].set(overlap).at[-1, :-1].set(overlap) - outer)
    coefficients = _total(covariance * right[:, None])

    def spread(cluster: _Cluster) -> list[Array]:
        # The estimate adds up `influence` times the means. Dividing by `free`, which is 1 − leverage, makes
        # a squared residual unbiased where the weights are right. With one period, this is HC2.
        direction = cluster.fitted(covariance[-1])
        influence = variances.weighted(cluster, direction)
        pull, modelled = cluster.by_term(influence), _total(influence * direction)
        counts = modelled > 1e-8 * covariance[-1, -1]
        free = jnp.where(counts, 1 - _total(pull * _total(covariance * pull[:, None])) / modelled, 1)
        error = _total(influence * (cluster.means - cluster.fitted(coefficients)))
        # A cluster that alone carries the comparison leaves no residual by which to judge it.
        return [jnp.where(free > 1e-8, error**2 / free, jnp.nan), jnp.sign(_total(cluster.patients))]

    variance, present = summed(spread)
    usable = (present >= FEWEST_CLUSTERS) & (variance >= 0)
    # The floor keeps rounding from passing for an effect where nobody differs.
    return Contrast(jnp.where(usable, coefficients[-1], jnp.nan), variance + (1e-4 / total) ** 2, present - 2)

"""The Mann-Whitney test on histograms, and van Elteren's stratified form of it."""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp

from dahjax.analysis.deviates import standardised
from dahjax.analysis.histogram import Histogram, Settings

_SLABS, _MOST_ROWS = 5, 24


def _sum_over_steps(term: Callable[[slice, slice], jax.Array], categories: int) -> jax.Array:
    """The sum of `term(earlier, later)` over neighbouring categories, which are on the first axis.

    Adding slabs and then rows is elementwise in the trials. On a CPU it is several times faster than a
    reduction, which writes out every factor of the term first.
    """
    height = (categories - 1) // _SLABS
    edges = [slab * height for slab in range(_SLABS + 1)] + [categories - 1]
    *slabs, rest = (term(slice(low, high), slice(low + 1, high + 1)) for low, high in pairwise(edges))
    rows = jax.lax.optimization_barrier(jnp.concatenate([sum(slabs[1:], slabs[0]), rest]))
    return sum(jnp.unstack(rows[1:]), rows[0]) if 0 < len(rows) <= _MOST_ROWS else rows.sum(0)


def rank_sum_moments(control: Histogram, treated: Histogram) -> tuple[jax.Array, jax.Array]:
    """The treated arm's U less its null mean, and its permutation variance given the ties."""
    axes = max(control.cumulative.ndim, treated.cumulative.ndim)
    c, t = (jnp.moveaxis(jnp.array(arm.cumulative, ndmin=axes), -1, 0) for arm in (control, treated))

    def lead(earlier: slice, later: slice) -> jax.Array:
        return (t[later] - t[earlier]) * (c[later] + c[earlier] - c[-1:])

    def spread(earlier: slice, later: slice) -> jax.Array:
        # These add up to (N³ − Σt³)/3, and unlike that difference they cannot cancel.
        below, pooled = c[earlier] + t[earlier], c[later] + t[later]
        return (pooled - below) * below * pooled

    excess, total = (t[0] * (c[0] - c[-1]) + _sum_over_steps(lead, len(c))) / 2, c[-1] + t[-1]
    return excess, c[-1] * t[-1] / jnp.maximum(total * (total - 1), 1) * _sum_over_steps(spread, len(c)) / 4


def mann_whitney_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    """The normal approximation with tie and continuity corrections."""
    excess, variance = rank_sum_moments(control, treated)
    if settings.alternative == "two-sided":
        correction = jnp.clip(excess, -0.5, 0.5)
    else:
        correction = jnp.full_like(excess, 0.5 if settings.alternative == "greater" else -0.5)
    return standardised(excess - correction, variance)


def van_elteren_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    """Rank sums within the strata on the last axis but one, each weighted by 1/(its patients + 1)."""
    excess, variance = rank_sum_moments(control, treated)
    weight = 1 / (control.total + treated.total + 1)
    return standardised(jnp.sum(weight * excess, axis=-1), jnp.sum(weight**2 * variance, axis=-1))

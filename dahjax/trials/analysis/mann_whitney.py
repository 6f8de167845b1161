"""The Mann-Whitney test on histograms, and van Elteren's stratified form of it."""

import jax
import jax.numpy as jnp

from dahjax.trials.analysis.deviates import standardised
from dahjax.trials.analysis.histogram import Histogram, Settings


def rank_sum_moments(control: Histogram, treated: Histogram) -> tuple[jax.Array, jax.Array]:
    """The treated arm's U less its null mean, and its permutation variance given the ties."""
    pooled = control.pooled_with(treated)
    excess = jnp.sum(treated.counts * control.lead, axis=-1) / 2
    # This sum telescopes to (N³ − Σt³)/3, and unlike that difference it cannot cancel.
    spread = jnp.sum(pooled.counts * pooled.below * pooled.cumulative, axis=-1)
    pairs = jnp.maximum(pooled.total * (pooled.total - 1), 1)
    return excess, control.total * treated.total / pairs * spread / 4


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

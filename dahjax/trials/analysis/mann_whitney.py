"""The Mann-Whitney test on histograms, and van Elteren's stratified form of it."""

import jax
import jax.numpy as jnp

from dahjax.trials.analysis.deviates import standardised
from dahjax.trials.analysis.histogram import Histogram, Settings

_CATEGORIES_AT_ONCE = 7


def rank_sum_moments(control: Histogram, treated: Histogram) -> tuple[jax.Array, jax.Array]:
    """The treated arm's U less its null mean, and its permutation variance given the ties."""
    control_total, treated_total = jnp.broadcast_arrays(control.total, treated.total)

    # One pass over the categories, elementwise in the trials: on a CPU, many times faster than reductions.
    def add(state: tuple[jax.Array, ...], here: tuple[jax.Array, ...]) -> tuple[tuple[jax.Array, ...], None]:
        control_below, treated_below, lead, spread = state
        control_here, treated_here = jnp.broadcast_arrays(*here)
        lead += (treated_here - treated_below) * (control_below + control_here - control_total)
        below, pooled = control_below + treated_below, control_here + treated_here
        # This sum telescopes to (N³ − Σt³)/3, and unlike that difference it cannot cancel.
        return (control_here, treated_here, lead, spread + (pooled - below) * below * pooled), None

    columns = tuple(jnp.moveaxis(arm.cumulative, -1, 0) for arm in (control, treated))
    start = (jnp.zeros_like(control_total),) * 4
    _, _, lead, spread = jax.lax.scan(add, start, columns, unroll=_CATEGORIES_AT_ONCE)[0]
    total = control_total + treated_total
    return lead / 2, control_total * treated_total / jnp.maximum(total * (total - 1), 1) * spread / 4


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

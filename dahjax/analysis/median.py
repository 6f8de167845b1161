"""Mood's test of medians on histograms."""

import jax
import jax.numpy as jnp

from dahjax.analysis.deviates import standardised
from dahjax.analysis.histogram import Histogram, Settings


def median_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    """Pearson's test of the shares above the pooled median, with no continuity correction.

    Where the median is the best outcome seen, nobody is above it, so it compares the shares who reach it.
    """
    pooled = control.pooled_with(treated)
    from_median_up = 2 * pooled.cumulative >= pooled.total[..., None]
    control_low, treated_low = (
        jnp.min(jnp.where(from_median_up, arm.cumulative, jnp.inf), axis=-1) for arm in (control, treated)
    )
    at_ceiling = control_low + treated_low >= pooled.total
    control_low, treated_low = (
        jnp.where(at_ceiling, jnp.max(jnp.where(from_median_up, 0, arm.cumulative), axis=-1), low)
        for arm, low in ((control, control_low), (treated, treated_low))
    )
    low = control_low + treated_low
    difference = control_low * treated.total - treated_low * control.total
    variance = control.total * treated.total * low * ((pooled.total - low) / jnp.maximum(pooled.total, 1))
    return standardised(difference, variance)

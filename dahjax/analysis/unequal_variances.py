"""Welch's test of means, Fieller's of their ratio, and Brunner and Munzel's of the win probability.

All take each arm's variance from that arm alone, and refer an estimate over its standard error to
a t distribution on Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dahjax.analysis.deviates import standardised, z_from_t
from dahjax.analysis.histogram import Histogram, Settings


class Contrast(NamedTuple):
    """An estimate that is 0 for equal arms. Its variance is 0 where the data hold no information."""

    estimate: jax.Array
    variance: jax.Array
    df: jax.Array

    def z(self, null: float) -> jax.Array:
        return z_from_t(standardised(self.estimate - null, self.variance), self.df)


def _mean_and_its_variance(arm: Histogram, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Measured from a score that occurs, a constant arm has a variance of exactly 0 in any precision.
    origin = jnp.max(jnp.where(arm.counts > 0, scores, jnp.min(scores, -1, keepdims=True)), axis=-1)
    scores = scores - origin[..., None]
    n = jnp.maximum(arm.total, 1)
    mean = jnp.sum(arm.counts * scores, axis=-1) / n
    squares = jnp.sum(arm.counts * (scores - mean[..., None]) ** 2, axis=-1)
    return origin + mean, squares / (n * jnp.maximum(n - 1, 1))


def _contrast(
    estimate: jax.Array,
    sizes: tuple[jax.Array, jax.Array],
    variances: tuple[jax.Array, jax.Array],
    least_variances: tuple[jax.Array, jax.Array],
) -> Contrast:
    """`least_variances` stand in where the arms differ but neither varies, so that t stays finite."""
    apart = (variances[0] + variances[1] == 0) & (estimate != 0)
    first, second = (jnp.where(apart, *pair) for pair in zip(least_variances, variances, strict=True))
    usable = (jnp.minimum(*sizes) > 1) & (first + second > 0)
    share = first / (first + second)
    df = 1 / (share**2 / (sizes[0] - 1) + (1 - share) ** 2 / (sizes[1] - 1))
    return Contrast(estimate, jnp.where(usable, first + second, 0), jnp.where(usable, df, 1))


def mean_days(arm: Histogram, settings: Settings) -> tuple[jax.Array, jax.Array]:
    """An arm's mean days, and the variance of that mean."""
    days = jnp.asarray(settings.days(arm.cumulative.shape[-1]), arm.cumulative.dtype)
    return _mean_and_its_variance(arm, jnp.expand_dims(days, range(arm.total.ndim)))


def mean_difference(
    control: Histogram, treated: Histogram, settings: Settings, ratio: jax.Array | float = 1.0
) -> Contrast:
    """The treated mean less `ratio` times the control mean, in days."""
    control_mean, control_variance = mean_days(control, settings)
    treated_mean, treated_variance = mean_days(treated, settings)
    contrast = _contrast(
        treated_mean - control_mean,
        (control.total, treated.total),
        (ratio**2 * control_variance, treated_variance),
        (1 / control.total**2, 1 / treated.total**2),  # one patient in each arm a day out
    )
    return contrast._replace(estimate=treated_mean - ratio * control_mean)


def log_mean_ratio(control: Histogram, treated: Histogram, settings: Settings) -> Contrast:
    """With its variance by the delta method."""
    control_mean, treated_mean = (mean_days(arm, settings)[0] for arm in (control, treated))
    _, variance, df = mean_difference(control, treated, settings, ratio := treated_mean / control_mean)
    return Contrast(jnp.log(ratio), variance / treated_mean**2, df)


def net_benefit(control: Histogram, treated: Histogram) -> Contrast:
    """P(treated better) − P(control better), which is twice the win probability less 1."""
    _, control_variance = _mean_and_its_variance(control, _placements(treated))
    estimate, treated_variance = _mean_and_its_variance(treated, _placements(control))
    least = (2 / (control.total * treated.total)) ** 2  # one pair of patients the other way round
    return _contrast(
        estimate, (control.total, treated.total), (control_variance, treated_variance), (least, least)
    )


def log_win_odds(control: Histogram, treated: Histogram, settings: Settings) -> Contrast:
    """With its variance by the delta method."""
    benefit, variance, df = net_benefit(control, treated)
    return Contrast(2 * jnp.arctanh(benefit), variance * (2 / (1 - benefit**2)) ** 2, df)


def _placements(arm: Histogram) -> jax.Array:
    """The share of `arm` that each category beats, less the share that beats it."""
    return arm.lead / jnp.maximum(arm.total, 1)[..., None]


def welch_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    return mean_difference(control, treated, settings).z(settings.null_effect or 0.0)


def mean_ratio_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    return mean_difference(control, treated, settings, settings.null_effect or 1.0).z(0.0)


def null_net_benefit(settings: Settings) -> float:
    win_odds = settings.null_effect or 1.0
    return (win_odds - 1) / (win_odds + 1)


def brunner_munzel_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    return net_benefit(control, treated).z(null_net_benefit(settings))

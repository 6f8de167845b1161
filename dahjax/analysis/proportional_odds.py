"""Wald's test in the cumulative-logit model logit P(Y ≤ k) = cut_k − β·treated, fitted by Newton's method.

With F the logistic function, a category's probability factorises as
F(upper cut) · (1 − F(lower cut)) · (1 − e^−gap), where gap is the distance between its cuts. Keeping the
gaps as numbers of their own avoids subtracting probabilities, and an empty category is a gap held at 0.
Only neighbouring cuts interact, so a Newton step is one sweep up the categories and one back down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dahjax.analysis.deviates import standardised
from dahjax.analysis.histogram import Histogram, Settings
from dahjax.analysis.mann_whitney import rank_sum_moments
from dahjax.analysis.unequal_variances import Contrast

_MAX_STEPS = 40
_LONGEST_STEP = 2.0


class _Table(NamedTuple):
    """Counts with the categories on the first axis. Cut k lies above category k."""

    under: tuple[jax.Array, ...]  # by arm, the patients whose upper cut is k
    over: tuple[jax.Array, ...]  # by arm, the patients whose lower cut is k
    between: jax.Array  # the patients of both arms in category k, if both its cuts are finite


class _Fit(NamedTuple):
    cuts: jax.Array
    gaps: jax.Array
    log_odds: jax.Array
    information: jax.Array
    done: jax.Array


def _start(control: Histogram, treated: Histogram) -> tuple[_Table, jax.Array, jax.Array]:
    """The table, and the cuts and gaps that fit it best with no effect."""
    pooled = control.pooled_with(treated)
    total = pooled.total[..., None]
    above = total - pooled.cumulative
    between = jnp.where((pooled.below > 0) & (above > 0), pooled.counts, 0)
    gaps = jnp.log1p(between * total / jnp.maximum(pooled.below * above, 1))
    # Infinite cuts carry no patients, and are parked on the nearest finite one.
    lowest = jnp.min(jnp.where(pooled.cumulative > 0, pooled.cumulative, total), axis=-1, keepdims=True)
    highest = jnp.min(jnp.where(above > 0, above, total), axis=-1, keepdims=True)
    odds = jnp.clip(pooled.cumulative, lowest, total - highest) / jnp.clip(above, highest, total - lowest)

    def first(values: jax.Array) -> jax.Array:
        return jnp.moveaxis(values, -1, 0)

    arms = (control.counts, treated.counts)
    table = _Table(
        tuple(first(jnp.where(above > 0, counts, 0)) for counts in arms),
        tuple(first(jnp.roll(jnp.where(pooled.below > 0, counts, 0), -1, axis=-1)) for counts in arms),
        first(between),
    )
    return table, first(jnp.log(odds)), first(gaps)


def _newton_step(table: _Table, fit: _Fit) -> _Fit:
    def eliminate(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        """Solve for the cut below in terms of this cut and β, then add this cut's own terms."""
        curvature, score, coupling, information, beta_score = carry
        (under, over, between), cut, gap = row
        pull = -jnp.expm1(-gap)
        slack = pull**2 * jnp.exp(gap) / jnp.maximum(between, 1)
        kept = 1 / (1 + slack * curvature)
        # The gap's step is: constant + per_cut · (this cut's step) + per_beta · (β's step).
        constant, per_beta = kept * (pull - slack * score), kept * slack * coupling
        per_cut = kept * slack * curvature

        scores, weights = [], []
        for arm, predictor in enumerate((cut, cut - fit.log_odds)):
            odds = jnp.exp(predictor)
            upper = 1 / (1 + odds)
            scores.append((under[arm] - over[arm] * odds) * upper)
            weights.append((under[arm] + over[arm]) * odds * upper**2)
        return (
            kept * curvature + weights[0] + weights[1],
            kept * (score + curvature * pull) + scores[0] + scores[1],
            kept * coupling - weights[1],
            information - coupling * per_beta + weights[1],
            beta_score + coupling * constant - scores[1],
        ), (constant, per_cut, per_beta)

    zero = jnp.zeros_like(fit.log_odds)
    top, gap_rules = jax.lax.scan(eliminate, (zero,) * 5, (table, fit.cuts, fit.gaps))
    curvature, score, coupling, information, beta_score = top
    information = information - coupling**2 / curvature
    beta_step = (beta_score - coupling * score / curvature) / information
    top_step = (score - coupling * beta_step) / curvature
    damping = jnp.minimum(1, _LONGEST_STEP / jnp.maximum(jnp.abs(beta_step), jnp.abs(top_step)))

    def substitute(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        cut, cut_step, longest = carry
        (constant, per_cut, per_beta), gap = row
        gap_step = constant + per_cut * cut_step + per_beta * beta_step
        new_gap = jnp.maximum(gap + damping * gap_step, gap / 4)
        return (cut - new_gap, cut_step - gap_step, jnp.maximum(longest, jnp.abs(cut_step))), (cut, new_gap)

    (_, _, longest), (cuts, gaps) = jax.lax.scan(
        substitute,
        (fit.cuts[-1] + damping * top_step, top_step, jnp.abs(beta_step)),
        (gap_rules, fit.gaps),
        reverse=True,
    )
    # A finished fit keeps its answer, so that it does not depend on the rest of the batch.
    return _Fit(
        cuts,
        gaps,
        jnp.where(fit.done, fit.log_odds, fit.log_odds + damping * beta_step),
        jnp.where(fit.done, fit.information, information),
        fit.done | (longest < 10 * jnp.finfo(longest.dtype).eps ** 0.5),
    )


def log_odds_ratio(control: Histogram, treated: Histogram) -> tuple[jax.Array, jax.Array]:
    """The maximum-likelihood β and its variance.

    β is ±inf where one arm never beats the other, 0 with a variance of 0 where the data hold no
    information, and NaN if the fit did not converge.
    """
    control, treated = map(Histogram, jnp.broadcast_arrays(control.cumulative, treated.cumulative))
    wins = jnp.any((treated.counts > 0) & (control.below > 0), axis=-1)
    losses = jnp.any((control.counts > 0) & (treated.below > 0), axis=-1)
    finite = wins & losses
    table, cuts, gaps = _start(control, treated)
    zero = jnp.zeros_like(control.total)
    _, fit = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & ~jnp.all(state[1].done),
        lambda state: (state[0] + 1, _newton_step(table, state[1])),
        (0, _Fit(cuts, gaps, zero, zero, ~finite)),
    )
    limit = jnp.where(wins, jnp.inf, jnp.where(losses, -jnp.inf, zero))
    estimate = jnp.where(finite, jnp.where(fit.done, fit.log_odds, jnp.nan), limit)
    return estimate, jnp.where(finite, 1 / fit.information, 0)


def odds_contrast(control: Histogram, treated: Histogram, settings: Settings) -> Contrast:
    estimate, variance = log_odds_ratio(control, treated)
    return Contrast(estimate, variance, jnp.full_like(estimate, jnp.inf))


def proportional_odds_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    """Wald's z. An infinite estimate has none, and the model's score test of no effect stands in."""
    estimate, variance = log_odds_ratio(control, treated)
    wald = standardised(estimate - jnp.log(settings.null_effect or 1.0), variance)
    z = jnp.where(jnp.isinf(estimate), standardised(*rank_sum_moments(control, treated)), wald)
    return jnp.where(jnp.isnan(estimate), jnp.nan, z)

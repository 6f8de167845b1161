"""The cumulative-logit model logit P(Y ≤ k) = cut_k − xᵀβ, by Newton's method.

It is the method of `analysis.proportional_odds` with a vector for β: the gaps between cuts are numbers of
their own, an empty category is a gap held at 0, and one sweep up the categories eliminates the cuts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dahjax.analysis.adjusted.table import ARM, INTERCEPT, Table, inverse_without_aliases
from dahjax.analysis.unequal_variances import Contrast

_MAX_STEPS = 60
# A patient alone in a level overshoots for ever with steps above 4.3 on the logit scale.
_LONGEST_STEP = 3.0
# On the gain in log-likelihood, not the step: a level whose patients all do best has an endless coefficient.
_CONVERGED = 1e-7
# With a larger variance, it is the arm's own coefficient that is endless.
_SEPARATED = 1e4

# The curvature, score and coupling to β that the cuts up to one leave it, once the others are eliminated.
_Sums = tuple[Array, Array, Array]


class _Fit(NamedTuple):
    cuts: Array  # cut k lies above category k
    gaps: Array
    coefficients: Array
    variance: Array
    gain: Array
    steps: Array


class _Ends(NamedTuple):
    """By category."""

    has_upper: Array
    has_lower: Array
    between: Array  # its patients, if both its cuts are finite


def _start(pooled: Array) -> tuple[_Ends, Array, Array]:
    """The cuts and gaps that fit best with no effects. Infinite cuts are parked on the nearest finite one."""
    up_to, from_top = jnp.cumsum(pooled), jnp.cumsum(pooled[::-1])[::-1]
    below, above = jnp.append(0, up_to[:-1]), jnp.append(from_top[1:], 0)
    between = jnp.where((below > 0) & (above > 0), pooled, 0)
    gaps = jnp.log1p(jnp.where(between > 0, between * up_to[-1] / (below * above), 0))
    lowest = jnp.min(jnp.where((up_to > 0) & (above > 0), up_to / above, jnp.inf))
    cuts = jnp.where(jnp.isinf(lowest), 0, jnp.log(lowest)) + jnp.cumsum(gaps)
    return _Ends(above > 0, below > 0, between), cuts, gaps


def _at_cuts(table: Table, ends: _Ends) -> tuple[Table, Array]:
    """The patients next to each cut, with cuts in the place of categories, and how many lie under it."""
    under, over = (table.counts * table.of_category(finite) for finite in (ends.has_upper, ends.has_lower))
    if table.category is None:
        return table._replace(counts=under + jnp.roll(over, -1, axis=1)), under
    cuts = jnp.concatenate([table.category, jnp.maximum(table.category - 1, 0)])
    terms, row = (
        (jnp.tile(table.terms, (2, 1)), None) if table.row is None else (table.terms, jnp.tile(table.row, 2))
    )
    return Table(terms, jnp.concatenate([under, over]), cuts, row), jnp.concatenate([under, 0 * over])


def _derivatives(table: Table, under: Array, fit: _Fit) -> tuple[Array, ...]:
    """By cut its score, curvature and coupling to β; then β's score and information. Gaps are left out."""
    tilt = table.of_row(jnp.exp(-(table.terms @ fit.coefficients)))
    above = 1 / (1 + table.of_category(jnp.exp(fit.cuts)) * tilt)
    expected = table.counts * (1 - above)
    scores, weights = under - expected, expected * above
    by_cut = table.terms_by_category(weights, len(fit.cuts))
    return (
        table.by_category(scores, len(fit.cuts)),
        by_cut[:, INTERCEPT],
        -by_cut,
        -(table.by_row(scores) @ table.terms),
        table.gram(table.by_row(weights)),
    )


def _newton_step(table: Table, under: Array, present: Array, ends: _Ends, fit: _Fit) -> _Fit:
    scores, curvatures, couplings, beta_score, whole = _derivatives(table, under, fit)
    pulls = -jnp.expm1(-fit.gaps)
    slacks = pulls**2 * jnp.exp(fit.gaps) / jnp.where(ends.between > 0, ends.between, 1)

    def eliminate(below: _Sums, row: tuple[Array, ...]) -> tuple[_Sums, _Sums]:
        (curvature, score, coupling), (pull, slack, *own) = below, row
        kept = 1 / (1 + slack * curvature)
        score = kept * (score + curvature * pull) + own[1]
        return (kept * curvature + own[0], score, kept * coupling + own[2]), below

    zero = jnp.zeros(())
    (curvature, score, coupling), (curvature_below, score_below, coupling_below) = lax.scan(
        eliminate, (zero, zero, jnp.zeros_like(beta_score)), (pulls, slacks, curvatures, scores, couplings)
    )
    # A gap's step is: constant + give · (curvature below · its cut's step + coupling below · β's step).
    kept = 1 / (1 + slacks * curvature_below)
    constants, gives = kept * (pulls - slacks * score_below), kept * slacks
    information = whole - (coupling_below * gives[:, None]).T @ coupling_below
    # The cuts stand in for the intercept, which is dropped as aliased.
    inverse, _ = inverse_without_aliases(
        information - jnp.outer(coupling, coupling) / curvature,
        jnp.diagonal(whole).at[INTERCEPT].set(jnp.inf),
    )
    beta_step = inverse @ (beta_score + constants @ coupling_below - coupling * score / curvature)
    top_step = (score - coupling @ beta_step) / curvature

    def substitute(cut_step: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        gap_step = row[0] + row[1] * cut_step
        return cut_step - gap_step, (cut_step, gap_step)

    rules = constants + gives * (coupling_below @ beta_step), gives * curvature_below
    cut_steps, gap_steps = lax.scan(substitute, top_step, rules, reverse=True)[1]
    gap_scores = jnp.where(ends.between > 0, ends.between / jnp.expm1(fit.gaps), 0)
    moves = jnp.where(present, jnp.abs(table.terms @ beta_step), 0)
    damping = jnp.minimum(1, _LONGEST_STEP / jnp.maximum(moves.max(), jnp.abs(top_step)))
    gaps = jnp.maximum(fit.gaps + damping * gap_steps, fit.gaps / 4)
    return _Fit(
        fit.cuts[-1] + damping * top_step - gaps.sum() + jnp.cumsum(gaps),
        gaps,
        fit.coefficients + damping * beta_step,
        inverse[ARM, ARM],
        jnp.abs(scores @ cut_steps + gap_scores @ gap_steps + beta_score @ beta_step),
        fit.steps + 1,
    )


def log_odds_ratio(table: Table, categories: int) -> Contrast:
    """The arm's coefficient and its variance from the observed information.

    It is 0 with a variance of 0 where the data hold no information, and NaN if it has no finite estimate.
    """
    ends, cuts, gaps = _start(table.by_category(table.counts, categories))
    patients = table.by_row(table.counts)
    treated = patients @ table.terms[:, ARM]
    informative = (
        jnp.any(ends.has_upper & jnp.roll(ends.has_lower, -1)) & (treated > 0) & (treated < patients.sum())
    )
    start = _Fit(
        cuts, gaps, jnp.zeros(table.terms.shape[1]), jnp.zeros(()), informative * 1.0, jnp.zeros((), int)
    )
    beside, under = _at_cuts(table, ends)
    present = beside.by_row(beside.counts) > 0
    fit = lax.while_loop(
        lambda fit: (fit.gain > _CONVERGED) & (fit.steps < _MAX_STEPS),
        lambda fit: _newton_step(beside, under, present, ends, fit),
        start,
    )
    fitted = (fit.gain <= _CONVERGED) & (fit.variance < _SEPARATED) & ((fit.variance > 0) | ~informative)
    return Contrast(jnp.where(fitted, fit.coefficients[ARM], jnp.nan), fit.variance, jnp.full((), jnp.inf))

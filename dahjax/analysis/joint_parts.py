"""A joint test of death, the initial stay and later care, which the composite can hide from one another.

A patient has three scores: death, and for a survivor the centred midranks among survivors of the
initial stay and of the binned care days. The statistic is the quadratic form of the treated arm's
score totals in their exact permutation covariance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dahjax.analysis.deviates import standardised, z_from_chi_square
from dahjax.analysis.histogram import Histogram, Settings
from dahjax.analysis.mann_whitney import rank_sum_moments

_CARE_BIN_STARTS = (1, 2, 4, 8, 16, 32)
_CARE_BINS = len(_CARE_BIN_STARTS) + 1


def parts_cells(window: int) -> int:
    """The number of cells: death, then each initial stay in `0..window` by each bin of care days."""
    return 1 + (window + 1) * _CARE_BINS


def parts_cell(
    died: ArrayLike, initial_stay: ArrayLike, care_days: ArrayLike, window: int
) -> NDArray[np.int64]:
    """Each patient's cell."""
    care_bin = np.searchsorted(_CARE_BIN_STARTS, care_days, side="right")
    return np.where(died, 0, 1 + np.minimum(initial_stay, window) * _CARE_BINS + care_bin).astype(np.int64)


def _survivors(arm: Histogram) -> jax.Array:
    """Counts by initial stay and care bin."""
    return arm.counts[..., 1:].reshape(*arm.total.shape, -1, _CARE_BINS)


def _margins(arm: Histogram) -> tuple[Histogram, Histogram, Histogram]:
    """The histograms of death, and of the survivors' initial stay and care."""
    deaths = arm.cumulative[..., :1]
    return (
        Histogram(jnp.concatenate([deaths, arm.cumulative[..., -1:]], axis=-1)),
        Histogram(arm.cumulative[..., _CARE_BINS::_CARE_BINS] - deaths),
        Histogram.from_counts(_survivors(arm).sum(axis=-2)),
    )


def parts_z(control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
    pooled = control.pooled_with(treated)
    control_death, *control_days = _margins(control)
    treated_death, *treated_days = _margins(treated)
    death_excess, death_variance = rank_sum_moments(control_death, treated_death)

    stay, care = (c.pooled_with(t) for c, t in zip(control_days, treated_days, strict=True))
    stay_total, care_total = (
        jnp.sum(t.counts * c.lead, axis=-1) for c, t in zip(control_days, treated_days, strict=True)
    )
    stay_squares, care_squares = (jnp.sum(part.counts * part.lead**2, axis=-1) for part in (stay, care))
    products = jnp.sum(_survivors(pooled) * stay.lead[..., :, None] * care.lead[..., None, :], axis=(-2, -1))

    # The ranks sum to 0 over survivors, so they are uncorrelated with death. Care is regressed on stay.
    slope = products / jnp.maximum(stay_squares, 1)
    residual = care_squares - slope * products
    residual = jnp.where(residual > 100 * jnp.finfo(residual.dtype).eps * care_squares, residual, 0)
    scale = control.total * treated.total / jnp.maximum(pooled.total * (pooled.total - 1), 1)
    totals = (death_excess, stay_total, care_total - slope * stay_total)
    variances = (death_variance, scale * stay_squares, scale * residual)
    q = sum(standardised(*pair) ** 2 for pair in zip(totals, variances, strict=True))
    return z_from_chi_square(jnp.asarray(q), jnp.sum(jnp.stack(variances) > 0, axis=0))

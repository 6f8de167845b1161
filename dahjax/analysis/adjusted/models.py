"""The adjusted form of each test that has one."""

import jax.numpy as jnp
from jax import Array

from dahjax.analysis.adjusted.least_squares import ancova, midranks
from dahjax.analysis.adjusted.ordinal import log_odds_ratio
from dahjax.analysis.adjusted.table import Table
from dahjax.analysis.deviates import standardised
from dahjax.analysis.registry import TESTS, ResolvedTest
from dahjax.analysis.unequal_variances import Contrast
from dahjax.errors import InputError

ADJUSTED_NAMES = {
    "mann_whitney": "analysis of covariance on ranks",
    "welch": "analysis of covariance",
    "proportional_odds": "proportional-odds test",
}


def require_adjustable(test: ResolvedTest) -> None:
    if test.test not in TESTS.values():
        raise InputError(
            f"adjust does not go with a test of your own, such as {test.name}. Leave it out: a function of "
            "one trial's patients is given their covariates, and can adjust for them itself."
        )
    if test.name not in ADJUSTED_NAMES:
        raise InputError(
            f"adjust does not go with the test {test.name!r}, which has no adjusted form. Choose 'welch', "
            "'mann_whitney' or 'proportional_odds', or leave out adjust."
        )


def adjusted_contrast(test: ResolvedTest, table: Table, categories: int) -> Contrast:
    """In days, in (midrank − ½) / n or as a log odds ratio. A failed fit's estimate is NaN. Needs float64."""
    if test.name == "proportional_odds":
        return log_odds_ratio(table, categories)
    if test.name == "welch":
        return ancova(table, jnp.asarray(test.settings.days(categories), float))
    return ancova(table, midranks(table, categories))


def adjusted_z(test: ResolvedTest, table: Table, categories: int) -> Array:
    contrast = adjusted_contrast(test, table, categories)
    if test.name == "proportional_odds":
        z = standardised(contrast.estimate - test.null_contrast, contrast.variance)
    else:
        z = contrast.z(test.null_contrast)
    return jnp.where(jnp.isnan(contrast.estimate), jnp.nan, z)

"""The likelihood-ratio test of one fit against a larger one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # loads scipy.special on first use

from dahjax.distributions.binomials import BetaBinomial, Binomial
from dahjax.distributions.counts import NegativeBinomial, Poisson, PoissonInverseGaussian
from dahjax.distributions.zeros import ZeroInflated
from dahjax.errors import FitError, InputError
from dahjax.fitting.coefficient_tables import Block
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.optimiser.family_likelihoods import Days
from dahjax.fitting.optimiser.scaled_regression import orthonormalising
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.formulas.matrices import Design
from dahjax.runtime.printing import Printable

_DISPERSED = {(Poisson, NegativeBinomial), (Poisson, PoissonInverseGaussian), (Binomial, BetaBinomial)}


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Printable):
    statistic: float
    df: int
    p_value: float
    warnings: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [
            f"Likelihood ratio {self.statistic:.3f} on {self.df} df, p = {self.p_value:.3g}",
            *self.warnings,
        ]


def likelihood_ratio_test(small: Fit, large: Fit) -> LikelihoodRatioTest:
    """Test `small` against `large`, a fit of the same pilot that holds it as a special case.

    Where `small` sets one parameter to the edge of its range (no dispersion, no extra zeros, no variance
    between clusters), the reference distribution is an equal mixture of χ² on df − 1 and df degrees.
    """
    _require_same_data(small, large)
    df = large.n_parameters - small.n_parameters
    if df <= 0:
        raise InputError(
            f"The first fit has {small.n_parameters} parameters and the second {large.n_parameters}. "
            "Give the smaller first. Compare fits that are not nested by their gaic()."
        )
    if _is_correlated(small) and not _is_correlated(large):
        raise InputError(
            "Only the first fit has correlated=True, so the second does not hold it. Correlate both."
        )
    edges = sum(_edges(small, large, name) for name in small.parts)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if statistic < -0.01:
        raise FitError("The larger fit is worse than the smaller, so it is at a local maximum. Simplify it.")
    statistic = max(statistic, 0.0)
    p_value, warnings = scipy.special.chdtrc(df, statistic), []
    if edges == 1:
        p_value = (p_value + (scipy.special.chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
        warnings.append("The smaller fit is on a boundary of the larger, which the p-value allows for.")
    elif edges:
        warnings.append(
            "The smaller fit is on several boundaries of the larger: the p-value is only a guide."
        )
    if small.selection is not None or large.selection is not None:
        warnings.append("The p-value takes no account of the selection of terms.")
    return LikelihoodRatioTest(statistic, df, float(p_value), tuple(warnings))


def _is_correlated(fit: Fit) -> bool:
    return fit._assembly.clustering is not None and fit._assembly.clustering.correlated


def _require_same_data(small: Fit, large: Fit) -> None:
    for fit in (small, large):
        if not isinstance(fit, Fit):
            raise InputError(f"A {type(fit).__name__} cannot be tested. Give two results of fit.")
        fit._usable()
    columns = [small.min_stay] if isinstance(small.min_stay, str) else []
    columns += [small._assembly.clustering.group] if small._assembly.clustering else []
    same_outcomes = small._cohort.has_patients_of(large._cohort, columns)
    if (small.window, small.min_stay) != (large.window, large.min_stay) or not same_outcomes:
        raise InputError("The fits differ in their patients, window or min_stay. Give both the same.")
    if list(small.parts) != list(large.parts):
        raise InputError("The fits have different parts, so neither holds the other. Use compare.")


def _edges(small: Fit, large: Fit, name: str) -> int:
    """How many of a part's parameters the smaller fit holds on a boundary. It must be nested."""
    inner, outer = small.parts[name], large.parts[name]
    tables = [fit._cohort.outcome(name).table for fit in (small, large)]
    if not _family_within(inner, outer) or not all(
        _design_within(design, outer._designs[parameter], *tables)
        for parameter, design in inner._designs.items()
    ):
        raise InputError(
            f"The first fit's {name} part is no special case of the second's. Compare them by their gaic()."
        )
    edges = 0
    for parameter, design in outer._designs.items():
        known = inner._designs.get(parameter)
        edges += _random_terms(design) - _random_terms(known) if known else len(design.names)
    return edges


def _family_within(inner: PartFit, outer: PartFit) -> bool:
    if not isinstance(inner._response, Days) or not isinstance(outer._response, Days):
        return inner.family == outer.family
    small, large = inner._response.family, outer._response.family
    base = small.base is large.base or (small.base, large.base) in _DISPERSED
    return base and (small.wrapper is large.wrapper or (small.wrapper, large.wrapper) == (None, ZeroInflated))


def _random_terms(design: Design) -> int:
    random = design.formula.random
    return len(random.terms) + random.intercept if random else 0


def _design_within(
    inner: Design, outer: Design, inner_table: pd.DataFrame, outer_table: pd.DataFrame
) -> bool:
    if few := inner.formula.random:
        many = outer.formula.random
        if not many or inner.formula.group != outer.formula.group:
            return False
        if few.intercept > many.intercept or not set(few.terms) <= set(many.terms):
            return False
    both = np.hstack([outer.matrix(outer_table), inner.matrix(inner_table)])
    return not orthonormalising(both, np.ones(len(both)))[len(outer.names) :].any()

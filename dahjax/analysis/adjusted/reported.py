"""What a finished trial reports of an adjusted test."""

import jax
import numpy as np
import pandas as pd

from dahjax.analysis.adjusted.covariates import checked_formula, covariate_matrix, require_patients
from dahjax.analysis.adjusted.models import ADJUSTED_NAMES, adjusted_contrast
from dahjax.analysis.adjusted.table import Table
from dahjax.analysis.estimates import Row, reported, t_interval, t_p_value
from dahjax.analysis.registry import ResolvedTest
from dahjax.errors import InputError
from dahjax.runtime.compiling import cached_jit

_contrast = cached_jit(static=("test", "categories"))(adjusted_contrast)
# With fewer patients for each coefficient, the model's Wald test rejects too often.
_PATIENTS_A_COEFFICIENT = 25


def adjusted_terms(adjust: object, patients: pd.DataFrame, arm: str, is_treated: np.ndarray) -> np.ndarray:
    """(patient, term): the intercept, the arm, then the covariates."""
    formula = checked_formula(adjust)
    if arm in formula.columns:
        raise InputError(f"adjust names {arm}, which is the arm and always in the model. Leave it out.")
    covariates = covariate_matrix(formula, patients)
    require_patients(formula, covariates.shape[1], len(patients))
    centred = is_treated - is_treated.mean()
    if np.allclose(covariates @ np.linalg.lstsq(covariates, centred)[0], centred, rtol=0, atol=1e-7):
        raise InputError(
            f"adjust='{formula}' tells each patient's arm, so nothing is left to compare. Leave out the "
            "covariate that does. If whole sites were randomised, name their column as cluster."
        )
    return np.column_stack([np.ones(len(patients)), is_treated, covariates])


def adjusted_row(
    test: ResolvedTest, terms: np.ndarray, category: np.ndarray, categories: int, level: float
) -> Row:
    with jax.enable_x64():
        contrast = _contrast(test, Table(*jax.device_put((terms, np.ones(len(terms)), category))), categories)
    estimate, variance, _ = map(float, contrast)
    name = ADJUSTED_NAMES[test.name]
    if np.isnan(estimate):
        cause = "the arm and the covariates foretell the outcomes too well for an estimate with an error"
        return {"measure": test.scale, "p_value": np.nan, "note": f"The adjusted {name} failed: {cause}."}
    values, note = t_interval(contrast, level), f"Adjusted {name}."
    if test.name == "mann_whitney":
        note += f" The coefficient of (midrank - 0.5) / n is {estimate:.6g} (SE {variance**0.5:.6g})."
        wins = (0.5 + values).clip(0, 1)
        with np.errstate(divide="ignore"):
            values = wins / (1 - wins)
    elif test.name == "proportional_odds":
        values, note = np.exp(values), f"{note} The odds ratio is between patients with the same covariates."
        if len(terms) < _PATIENTS_A_COEFFICIENT * (terms.shape[1] - 1):
            note += " With so few patients for each term, its type I error can be above nominal."
    p_value = t_p_value(contrast, test.null_contrast, test.settings.alternative)
    return reported(test.scale, values) | {"p_value": p_value, "note": note}

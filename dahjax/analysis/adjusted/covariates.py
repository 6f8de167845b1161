"""The columns that `adjust` means, and which of them a trial may adjust for."""

import numpy as np
import pandas as pd

from dahjax.data.cells.deaths import LAST_KNOWN_DAY
from dahjax.data.components import ENDED_EARLY
from dahjax.data.follow_up import WEIGHT
from dahjax.errors import InputError, suggest
from dahjax.fitting.parts.part_outcome import LINK_COLUMNS, OUTCOME_COLUMNS
from dahjax.formulas.matrices import Coding, Design, require_columns
from dahjax.formulas.terms import Formula, parse_formula
from dahjax.limits import MAX_ADJUSTED_TERMS

AFTER_RANDOMISATION = frozenset([*OUTCOME_COLUMNS, *LINK_COLUMNS, LAST_KNOWN_DAY, ENDED_EARLY, WEIGHT])
_PATIENTS_A_COEFFICIENT = 3


def checked_formula(adjust: object) -> Formula:
    formula = parse_formula(adjust)
    if formula.random or not formula.intercept:
        raise InputError(
            f"adjust is {adjust!r}, but the analysis has an intercept and no random effect. Give fixed terms "
            "alone, such as 'age + C(site)'."
        )
    if not formula.columns:
        raise InputError(f"adjust is {adjust!r}, which names no covariate. Name one, or leave adjust out.")
    for name in AFTER_RANDOMISATION.intersection(formula.columns):
        raise InputError(
            f"adjust names {name}, which is measured after randomisation: treatment can change it, so "
            "adjusting for it would bias the comparison. Name baseline covariates only."
        )
    return formula


def baseline_columns(patients: pd.DataFrame) -> list[str]:
    return [name for name in patients.columns if isinstance(name, str) and name not in AFTER_RANDOMISATION]


def require_covariates(formula: Formula, patients: pd.DataFrame) -> None:
    known = baseline_columns(patients)
    for name in formula.columns:
        if name not in known:
            raise InputError(
                f"adjust names {name!r}, which these patients do not have. {suggest(name, known)}"
            )
    require_columns(patients, formula.columns)


def covariate_matrix(formula: Formula, patients: pd.DataFrame) -> np.ndarray:
    """(patient, term), without the intercept. Centring and scaling leave the arm's coefficient as it is."""
    require_covariates(formula, patients)
    for name in formula.columns:
        if patients[name].nunique() < 2:
            raise InputError(f"adjust names {name}, which is the same for every patient. Leave it out.")
    design = Design(formula, {source: Coding.learn(source, patients) for source in formula.factors})
    if (terms := len(design.names) - 1) > MAX_ADJUSTED_TERMS:
        raise InputError(
            f"adjust='{formula}' has {terms} terms, above the limit of {MAX_ADJUSTED_TERMS}. Merge levels, "
            "or name fewer covariates."
        )
    matrix = design.matrix(patients)[:, 1:]
    spread = np.ptp(matrix, axis=0)
    if not spread.any():
        raise InputError(f"adjust='{formula}' is the same for every patient. Correct it, or leave it out.")
    return (matrix - matrix.mean(0))[:, spread > 0] / spread[spread > 0]


def fewest_patients(terms: int) -> int:
    """For so many terms besides the intercept and the arm."""
    return _PATIENTS_A_COEFFICIENT * (terms + 2)


def require_patients(formula: Formula, terms: int, patients: int, when: str = "") -> None:
    if patients < fewest_patients(terms):
        raise InputError(
            f"adjust='{formula}' has {terms} term{'s' * (terms > 1)}, which is more than {patients:,} "
            f"patients{when} can bear: it needs {fewest_patients(terms):,}, or {_PATIENTS_A_COEFFICIENT} for "
            "each coefficient. Name fewer covariates, merge levels, or give more patients."
        )

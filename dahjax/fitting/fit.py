"""Fitting Divide & Conquer and the comparators by maximum likelihood."""

import enum
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from dahjax.data.follow_up import WEIGHT
from dahjax.errors import InputError
from dahjax.fitting.coefficient_tables import cautions
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.optimiser.other_optimisers import checked_optimiser
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_choice import (
    DIVIDE_AND_CONQUER,
    Part,
    checked_part,
    comparator_part,
)
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.prediction.patient_models import Assembly
from dahjax.fitting.random_effects.clustering import Clustering
from dahjax.fitting.random_effects.variance_tables import cluster_cautions
from dahjax.formulas.terms import parse_formula
from dahjax.runtime.threads import in_threads

if TYPE_CHECKING:
    from optax import GradientTransformation


class Default(enum.Enum):
    IF_RECORDED = "if the pilot has care_days"

    def __repr__(self) -> str:
        return f"<{self.value}>"


_PAPER_EXTENSION = Part("ZIPIG")
_MOST_SIDE_BY_SIDE = 2**20  # Patients. The parts of a larger pilot take turns, to save memory.


def fit(
    pilot: pd.DataFrame,
    *,
    window: int,
    min_stay: int | str = 0,
    death: str = "1",
    extension: Part = _PAPER_EXTENSION,
    care: Part | Default | None = Default.IF_RECORDED,
    protocol: Part | None = None,
    correlated: bool = False,
    optimiser: "GradientTransformation | None" = None,
) -> Fit:
    """Fit the Divide & Conquer model to `pilot`, which has `died`, `initial_stay` and perhaps `care_days`.

    `death` is the formula of a logistic regression. The other parts are fitted to survivors: by default the
    paper's families without covariates, ZIPIG for the extension and ZABB for care. `care=None` leaves care
    out. `min_stay` is a number of days or the name of a column; shorter stays need a `protocol` part.

    Any formula may have a random term such as `(1 | hospital)`. Those of different formulas are independent
    unless `correlated`. Patients who were lost on a `last_known_day`, as `derive` gives it, are taken to be
    lost at random, and the others are weighted to stand for them.

    `optimiser` takes the place of Newton's method, as in `optax.lbfgs()`, and must pass the same test of
    convergence within 10,000 steps.
    """
    cohort = Cohort.checked(
        pilot, window, min_stay, allow_short_stays=protocol is not None, uses_care=care is not None
    )
    if care is Default.IF_RECORDED:
        care = Part("ZABB") if "care_days" in cohort.pilot else None
    optional = {"protocol": protocol, "extension": checked_part("extension", extension), "care": care}
    parts = {name: checked_part(name, part) for name, part in optional.items() if part is not None}
    return _fit_parts(
        cohort, DIVIDE_AND_CONQUER, {"death": Part("BI", mu=death)} | parts, correlated, optimiser
    )


def fit_comparator(
    pilot: pd.DataFrame,
    model: str,
    *,
    window: int,
    min_stay: int | str = 0,
    death: str | None = None,
    mu: str | None = None,
    sigma: str | None = None,
    p_zero: str | None = None,
    correlated: bool = False,
    optimiser: "GradientTransformation | None" = None,
) -> Fit:
    """Fit one of COMPARATORS, with a formula for any of its parameters.

    `pilot` needs only `dah`, and `died` for a flipped model. Only flipped models have a `death` formula.
    """
    name, code = comparator_part(model)
    parts = {name: Part(code, mu=mu, sigma=sigma, p_zero=p_zero)}
    if name == "away":
        parts = {"death": Part("BI", mu=death)} | parts
    elif death is not None:
        raise InputError(f"{model} has no death part: deaths are among its zeros. Give p_zero instead.")
    return _fit_parts(Cohort.checked(pilot, window, min_stay), model, parts, correlated, optimiser)


def _fit_parts(
    cohort: Cohort, name: str, parts: Mapping[str, Part], correlated: bool, optimiser: object
) -> Fit:
    steps = checked_optimiser(optimiser)
    if steps and any(
        parse_formula(text).random for part in parts.values() for text in part._given().values()
    ):
        raise InputError(
            "optimiser cannot fit random effects, which have a search of their own. Leave it out."
        )
    each = in_threads if len(cohort.pilot) <= _MOST_SIDE_BY_SIDE else map
    plain = list(each(lambda part: cohort.fit_part(part, parts[part], steps), parts))
    return with_any_random_effects(cohort, name, plain, correlated)


def with_any_random_effects(cohort: Cohort, name: str, plain: Sequence[PartFit], correlated: bool) -> Fit:
    """The whole fit, from parts that were fitted without their random terms."""
    if correlated is False and not any(each.formula.random for p in plain for each in p._designs.values()):
        return fit_of(cohort, name, plain)
    from dahjax.fitting.random_effects.estimation import with_random_effects  # Slow to import.

    return fit_of(cohort, name, *with_random_effects(plain, cohort, correlated=correlated))


def fit_of(cohort: Cohort, name: str, fitted: Iterable[PartFit], clustering: Clustering | None = None) -> Fit:
    parts, pilot = {part.name: part for part in fitted}, cohort.pilot
    warnings = (*pilot.attrs.get("notes", ()), *cautions(parts), *cluster_cautions(clustering))
    columns = tuple(column for column in pilot.columns if isinstance(column, str) and column != WEIGHT)
    assembly = Assembly(cohort.window, cohort.min_stay, parts, clustering)
    return Fit(name, warnings, assembly, pilot, columns, _source=cohort)

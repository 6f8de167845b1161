"""The other control arms that a pilot, or published summaries, could stand for."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dahjax.checks.stay_families import rank_stays
from dahjax.controls.observed import Observed
from dahjax.controls.summary_search import other_models
from dahjax.effects.effect import Effect
from dahjax.effects.kinds import has_parts, members_of, source_of
from dahjax.errors import FitError, InputError
from dahjax.fitting.fit import fit
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_choice import Part
from dahjax.fitting.prediction.population import require_covariate
from dahjax.models.base import Model
from dahjax.models.strata import Strata, strata_of
from dahjax.uncertainty.plan import ANOTHER_ARM, arm_of, is_same_arm
from dahjax.uncertainty.readings import Reading, arm_reading

Pilot = Fit | Observed | pd.DataFrame
# The negative binomial holds the Poisson, and a stay is not a share of the window.
_FAMILIES = ("PIG", "ZIPIG", "ZAPIG", "NBI", "ZINBI", "ZANBI", "LOGNO")


def pilot_readings(
    effects: Sequence[Effect], pilot: Pilot, fixed: Mapping[str, object], by: str | None, adjust: str | None
) -> Iterator[Reading]:
    control = effects[0].control
    if not isinstance(pilot, Pilot):
        raise InputError(
            f"pilot is a {type(pilot).__name__}. Give the control arm's fit, or its table of patients."
        )
    if isinstance(control, Strata) and by is None:
        raise InputError("The control arm has strata. Give the pilot's column that defines them as strata=.")
    if getattr(pilot, "window", control.window) != control.window:
        raise InputError(
            f"pilot has a window of {pilot.window} days, and the effect one of {control.window}. Give the "
            "pilot of this control arm."
        )
    first = source_of(strata_of(control)[0][0])
    own = "The pilot's own patients, with no model"
    if isinstance(first, Observed):
        return
    if isinstance(pilot, Observed):
        if fixed:
            raise InputError(
                "Observed patients keep their covariates. Leave out fixed, and choose their rows."
            )
        yield arm_reading("pilot", own, effects, lambda: pilot if by is None else pilot.strata(by))
        return
    cohort, with_care = _cohort(pilot, first), _has_care(first)
    for name in [*fixed, *filter(None, [by])]:
        require_covariate(name, list(cohort.pilot.columns))
    if isinstance(pilot, Fit) and not is_same_arm(control, arm_of(pilot, fixed, by)):
        raise InputError(ANOTHER_ARM)

    def observed() -> Model:
        table = _chosen(cohort.given, fixed, with_care)
        arm = object.__new__(Observed)
        arm._read(table, cohort.window, cohort.min_stay, False, allow_short_stays=True)
        return arm if by is None else arm.strata(by)

    def fitted() -> Fit:
        if isinstance(pilot, Fit):
            return pilot
        # The covariates that the analysis uses must keep their effect on the stay.
        stay = Part("ZIPIG", mu=" + ".join(filter(None, [adjust, by and f"factor({by})"])) or None)
        table = _chosen(pilot, fixed, with_care)
        return fit(table, window=cohort.window, min_stay=cohort.min_stay, extension=stay)

    yield arm_reading("pilot", own, effects, observed)
    if has_parts(control) and "initial_stay" in cohort.pilot:
        yield from _family_readings(effects, fitted, fixed, by)


def _family_readings(
    effects: Sequence[Effect], fitted: Callable[[], Fit], fixed: Mapping[str, object], by: str | None
) -> Iterator[Reading]:
    try:
        ranking = rank_stays(fitted(), _FAMILIES)
    except (InputError, FitError) as error:
        yield Reading("family", "Other families for the stay", reason=str(error))
        return
    seen = [effects[0].control]
    # A table's fit is made here, so its own family is a candidate too.
    for code in [*[ranking.own] * (ranking.better is None), *ranking.alike]:
        how = "better" if code == ranking.better else "about as well"
        assumption = f"Stays from the {code} family, which fits {how}"
        reading = arm_reading("family", assumption, effects, lambda: arm_of(ranking.refit(code), fixed, by))  # noqa: B023
        # A hurdle and its zero-inflated twin are one distribution.
        if not any(is_same_arm(arm, each.control, 1e-4) for arm in seen for each in reading.effects[:1]):
            seen += [each.control for each in reading.effects[:1]]
            yield reading


def _has_care(arm: Model) -> bool:
    """A comparator or a table counts all days away."""
    return getattr(members_of(arm), "care", True) is not None


def _cohort(pilot: Fit | pd.DataFrame, arm: Model) -> Cohort:
    if isinstance(pilot, Fit):
        return pilot._cohort
    min_stay = np.unique(getattr(members_of(arm), "min_stay", 0))
    if min_stay.size > 1:
        raise InputError("The control arm's minimum stay differs by patient. Give its fit as pilot=.")
    return Cohort.checked(
        pilot, arm.window, int(min_stay[0]), allow_short_stays=True, uses_care=_has_care(arm)
    )


def _chosen(table: pd.DataFrame, fixed: Mapping[str, object], with_care: bool) -> pd.DataFrame:
    """The patients who have the `fixed` values, with the endpoint that the model has."""
    for name, value in fixed.items():
        table = table[table[name] == value]
        if table.empty:
            raise InputError(f"No patient of the pilot has {name} = {value!r}.")
    if not with_care and {"care_days", "initial_stay"} <= set(table.columns):
        table = table.drop(columns=["care_days", "dah"], errors="ignore")
    return table


def summary_readings(effects: Sequence[Effect], source: Model) -> Iterator[Reading]:
    for code, model in other_models(source):
        assumption = f"The same summaries from {model.p_death:.1%} mortality and {code} stays"
        yield arm_reading("summaries", assumption, effects, lambda: model)  # noqa: B023

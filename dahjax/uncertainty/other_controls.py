"""The other control arms that a pilot, or published summaries, could stand for."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dahjax.controls.observed import Observed
from dahjax.controls.summary_search import other_models
from dahjax.effects.effect import Effect
from dahjax.effects.kinds import members_of, source_of
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.prediction.population import require_covariate
from dahjax.models.base import Model
from dahjax.models.strata import Strata, strata_of
from dahjax.uncertainty.readings import Reading, arm_reading

Pilot = Fit | Observed | pd.DataFrame


def pilot_readings(
    effects: Sequence[Effect], pilot: Pilot, fixed: Mapping[str, object], by: str | None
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
    cohort = None if isinstance(pilot, Observed) or isinstance(first, Observed) else _cohort(pilot, first)
    for name in [*fixed, *filter(None, [by])] if cohort else ():
        require_covariate(name, list(cohort.pilot.columns))

    def own() -> Model:
        arm = (
            _observed(cohort, fixed, getattr(members_of(first), "care", True) is not None)
            if cohort
            else pilot
        )
        assert isinstance(arm, Observed)
        return arm if by is None else arm.strata(by)

    if not isinstance(first, Observed):
        yield arm_reading("pilot", "The pilot's own patients, with no model", effects, own)


def _cohort(pilot: Fit | pd.DataFrame, arm: Model) -> Cohort:
    if isinstance(pilot, Fit):
        return pilot._cohort
    min_stay = np.unique(getattr(members_of(arm), "min_stay", 0))
    if min_stay.size > 1:
        raise InputError("The control arm's minimum stay differs by patient. Give its fit as pilot=.")
    return Cohort.checked(pilot, arm.window, int(min_stay[0]), allow_short_stays=True)


def _observed(cohort: Cohort, fixed: Mapping[str, object], with_care: bool) -> Observed:
    """Those of the pilot who have the `fixed` values, with the endpoint that the model has."""
    table = cohort.pilot
    for name, value in fixed.items():
        table = table[table[name] == value]
        if table.empty:
            raise InputError(f"No patient of the pilot has {name} = {value!r}.")
    if not with_care and {"care_days", "initial_stay"} <= set(table.columns):
        table = table.drop(columns=["care_days", "dah"])
    arm = object.__new__(Observed)
    return arm._read(table, cohort.window, cohort.min_stay, False, allow_short_stays=True)


def summary_readings(effects: Sequence[Effect]) -> Iterator[Reading]:
    for code, model in other_models(effects[0].control):
        assumption = f"Another model that meets the summaries ({code} stays, {model.p_death:.1%} mortality)"
        yield arm_reading("summaries", assumption, effects, lambda: model)  # noqa: B023

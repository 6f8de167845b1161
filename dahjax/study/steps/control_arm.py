"""The control arm: from a fit, observed patients, a table, parameters, summaries or the published model."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import dahjax as dj
from dahjax.controls.observed import Observed
from dahjax.data.findings import INITIAL_STAY_ONLY
from dahjax.distributions.families import family
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.prediction.population import require_covariate
from dahjax.models.base import Model
from dahjax.report.content import Content, about
from dahjax.report.phrases import Values
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.pilot_steps import Fitted, Pilot, matched_endpoint, remarks_on, without_covariates
from dahjax.trials.design.categories import checked_categories

_PUBLISHED = (
    "The NOTACS model's covariate shares are assumed, and its care part is read as the chance of no care "
    "after an extended stay. That reading is an inference from the paper, not an erratum."
)


@dataclass(frozen=True, eq=False)
class ControlArm(Content):
    """`fit` or `observed` is what a pilot gave `model`. `cohort(n, seed=)` simulates their covariates."""

    model: Model
    source: str
    fit: Fit | None = None
    cohort: Callable[..., pd.DataFrame] | None = None
    observed: Observed | None = None


@section("control")
def control_arm(
    control: schema.Control, endpoint: schema.Endpoint, pilot: Pilot | None, fitted: Fitted | None
) -> ControlArm:
    if fitted is not None:
        arm = _from_fit(control, fitted)
    elif pilot is not None:
        arm = _observed(control, endpoint, pilot)
    elif control.probabilities is not None:
        arm = _tabulated(control.probabilities, control.p_death, endpoint)
    else:
        arm = (_published if control.published else _stated)(control, endpoint)
    about_it = {
        "source": arm.source,
        "fixed": ({"treatment": 0} if control.published else {}) | control.fixed,
        "covariates": control.covariates,
        "strata": list(map(str, arm.model.labels)) if isinstance(arm.model, dj.Strata) else None,
        "strata_by": control.strata if isinstance(control.strata, str) else None,
        "families": {name: part.family for name, part in control.given("extension", "care").items()},
        "initial_stay_only": _stay_only(arm),
        "deaths_keep_days": control.deaths_keep_days or np.any(np.atleast_1d(control.p_death or 0)[1:]),
        **described(arm.model),
    }
    stated = fitted.values["endpoint"] if fitted else endpoint.given()
    return replace(arm, values={"endpoint": stated, **arm.values, "control": about_it})


def _stay_only(arm: ControlArm) -> bool:
    if arm.observed is not None:
        return "initial_stay" in arm.observed.patients and "care_days" not in arm.observed.patients
    return "extension.mu" in arm.model.parameters and "care.mu" not in arm.model.parameters


def pmf_of(model: Model) -> np.ndarray:
    table = checked_categories("The arm", model, "dah")
    return np.asarray(model.shares) @ table if isinstance(model, dj.Strata) else table[0]


def described(model: Model) -> Values:
    pmf = pmf_of(model)
    days = np.arange(pmf.size)
    lower, median, upper = np.quantile(
        days, np.array([0.25, 0.5, 0.75]) - 1e-12, weights=pmf, method="inverted_cdf"
    )
    mean = pmf @ days
    spread = {"sd": np.sqrt(pmf @ (days - mean) ** 2), "lower_quartile": lower, "upper_quartile": upper}
    return {"median": median, "mean": mean, **spread, "share_zero": pmf[0]}


def days_figure(
    endpoint: Values, has_floor: bool, pilot: Pilot | None, models: Mapping[str, Model | Fit] | None
) -> Content:
    floor = endpoint["min_stay"] if has_floor and isinstance(endpoint["min_stay"], int) else 0
    days = {"window": endpoint["window"], "min_stay": floor}
    return Content(figures={"dah": lambda: dj.plot_dah(pilot.patients if pilot else None, models, **days)})


def fitted_arm(fit: Fit, control: schema.Control) -> Model:
    strata = control.strata
    with jax.enable_x64():
        return fit.strata(strata, **control.fixed) if isinstance(strata, str) else fit.model(**control.fixed)


def _from_fit(control: schema.Control, fitted: Fitted) -> ControlArm:
    fit, found = fitted.fit, Content()
    if fitted.pilot and not control.covariates:
        fit = without_covariates(fit, fitted.pilot)
        remarks = about("Without covariates", remarks_on(fit))
        found = Content(tables={"control_coefficients": fit.coefficients}, remarks=remarks)
    return ControlArm(
        fitted_arm(fit, control),
        "pilot" if fitted.pilot else "saved_fit",
        fit if fitted.pilot else None,
        partial(fit.simulate, **control.fixed),
        tables=found.tables,
        remarks=[*found.remarks, *_ignored(fit, control)],
    )


def _ignored(fit: Fit, control: schema.Control) -> Iterator[str]:
    used = [design.formula for part in fit.parts.values() for design in part._designs.values()]
    known = {*fit._assembly.covariates, *(formula.group for formula in used)}
    for name in (name for name in control.fixed if name not in known):
        yield (
            f"control.fixed sets {name}, but the model has no term for it, so the control arm describes all "
            "the pilot's patients. Add it to a formula, or keep only those patients with data.where."
        )
    if control.strata is not None and control.strata not in known:
        yield (
            f"control.strata is {control.strata}, but the model has no term for it, so the strata differ "
            "only through other covariates. Add it to a formula."
        )


def _observed(control: schema.Control, endpoint: schema.Endpoint, pilot: Pilot) -> ControlArm:
    own = Observed(pilot.patients, **endpoint.given("window", "min_stay") | control.given("deaths_keep_days"))
    model = own.strata(control.strata) if isinstance(control.strata, str) else own
    return ControlArm(model, "observed", observed=own, remarks=own.warnings)


def _tabulated(
    chances: list[float], p_death: float | list[float] | None, endpoint: schema.Endpoint
) -> ControlArm:
    if len(chances) != endpoint.window + 1:
        raise InputError(
            f"probabilities has {len(chances):,} values. Give {endpoint.window + 1:,}: one for each of 0 to "
            f"{endpoint.window:,} days."
        )
    return ControlArm(dj.Tabulated(chances, p_death=p_death), "table")


def _published(control: schema.Control, endpoint: schema.Endpoint) -> ControlArm:
    notacs, fixed = dj.Notacs(shares=control.shares), {"treatment": 0} | control.fixed
    whole = notacs.model(**fixed)
    model: Model = whole
    matched = matched_endpoint(endpoint, whole.window, int(whole.components.min_stay), "The NOTACS model")
    if isinstance(control.strata, str):
        require_covariate(control.strata, [name for name in notacs.shares if name not in fixed])
        share = notacs.shares[control.strata]
        levels: Mapping[Any, float] = share if isinstance(share, Mapping) else {0: 1 - share, 1: share}
        shares = {level: each for level, each in levels.items() if each > 0}
        model = dj.Strata(
            {each: notacs.model(**fixed, **{control.strata: each}) for each in shares}, shares=shares
        )
    values = {"endpoint": matched, "published": {"shares": notacs.shares}}
    cohort, tables = partial(notacs.simulate, **control.fixed), {"coefficients": notacs.coefficients}
    return ControlArm(model, "notacs", None, cohort, values=values, tables=tables, remarks=[_PUBLISHED])


def _stated(control: schema.Control, endpoint: schema.Endpoint) -> ControlArm:
    days = endpoint.given("window", "min_stay")
    if control.summaries is not None:
        found = dj.from_summaries(**days, **control.summaries.given())
        model, parameters = _with_strata(found.model, control)
        tables = {"summaries": found.table, "parameters": parameters}
        return ControlArm(model, "summaries", tables=tables, remarks=found.warnings)
    parts = control.given("p_death")
    for name, part in control.given("extension", "care").items():
        with section(f"control.{name}"):
            parts[name] = family(part.family).build(**part.given("mu", "sigma", "p_zero"))
    if control.protocol is not None:
        if len(control.protocol) != int(endpoint.min_stay) + 1:
            raise InputError(f"Give protocol one chance for each stay from 0 to {endpoint.min_stay} days.")
        parts["protocol"] = dj.Categorical(np.array(control.protocol))
    model, parameters = _with_strata(dj.DivideAndConquer(**days, **parts), control)
    remarks = [] if control.care else [INITIAL_STAY_ONLY]
    return ControlArm(model, "parameters", tables={"parameters": parameters}, remarks=remarks)


def _with_strata(model: Model, control: schema.Control) -> tuple[Model, pd.DataFrame]:
    """`model`, or a copy of it for each stratum with that stratum's own values, and their parameters."""
    models, shares = {"All": model}, [1.0]
    if isinstance(control.strata, dict):
        stated = [values["share"] for values in control.strata.values() if "share" in values]
        if stated and (len(stated) < len(control.strata) or abs(sum(stated) - 1) > 0.011):
            raise InputError(
                "Give every stratum a share, so that they add up to 1, or give none for equal shares."
            )
        models = {
            label: model.replace({name: value for name, value in values.items() if name != "share"})
            for label, values in control.strata.items()
        }
        model = dj.Strata(models, shares=stated or None)
        shares = list(model.shares)
    rows = [
        {"stratum": label, "share": share}
        | {k: float(v) for k, v in each.parameters.items() if np.ndim(v) == 0}
        for (label, each), share in zip(models.items(), shares, strict=True)
    ]
    return model, pd.DataFrame(rows).drop(columns=[] if len(rows) > 1 else ["stratum", "share"])

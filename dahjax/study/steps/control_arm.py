"""The control arm, from a fit, its own parameters, published summaries or the published model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

import dahjax as dj
from dahjax.distributions.families import family
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.prediction.population import require_covariate
from dahjax.models.base import Model
from dahjax.report.content import Content
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.file.study_file import StudyFile
from dahjax.study.steps.pilot_steps import record_fit, without_covariates
from dahjax.trials.design.categories import checked_categories


@dataclass(frozen=True)
class ControlArm:
    """`fit` is the pilot's fit behind `model`. `cohort(n, seed)` simulates patients with covariates."""

    model: Model
    source: str
    fit: Fit | None = None
    cohort: Callable[[int, int], pd.DataFrame] | None = None


@section("control")
def control_arm(
    source: StudyFile, fit: Fit | None, pilot: pd.DataFrame | None, content: Content
) -> ControlArm:
    study, control = source.study, source.study.control
    if fit is not None and pilot is not None:
        if not control.covariates:
            fit = without_covariates(fit, pilot)
            content.warn(fit.warnings, "Without covariates")
            content.tables["control_coefficients"] = fit.coefficients
        arm = ControlArm(fitted_arm(fit, control, content), "pilot", fit, _cohort(fit, control))
    elif fit is not None:
        arm = ControlArm(fitted_arm(fit, control, content), "saved_fit", cohort=_cohort(fit, control))
    elif control.published is not None:
        arm = _published(study, content)
    elif control.summaries is not None:
        found = dj.from_summaries(**study.endpoint.given("window", "min_stay"), **control.summaries.given())
        content.warn(found.warnings)
        content.tables["summaries"] = found.table
        arm = ControlArm(_with_strata(found.model, control, content), "summaries")
    else:
        arm = ControlArm(_with_strata(_stated(study, content), control, content), "parameters")
    content.values["control"] = {
        "source": arm.source,
        "fixed": _published_fixed(control) if control.published else control.fixed,
        "covariates": control.covariates,
        "strata": list(map(str, arm.model.labels)) if isinstance(arm.model, dj.Strata) else None,
        "strata_by": control.strata if isinstance(control.strata, str) else None,
        "families": {name: part.family for name, part in control.given("extension", "care").items()},
        "initial_stay_only": "extension.mu" in arm.model.parameters and "care.mu" not in arm.model.parameters,
        **described(arm.model),
    }
    return arm


@section("control")
def saved_fit(source: StudyFile, content: Content) -> Fit:
    fit = dj.load_fit(source.files["control.fit"])
    _match_endpoint(source.study.endpoint, fit.window, fit.min_stay, "The saved fit", content)
    record_fit(fit, content)
    return fit


def pmf_of(model: Model) -> np.ndarray:
    table = checked_categories("The arm", model, "dah")
    return np.asarray(model.shares) @ table if isinstance(model, dj.Strata) else table[0]


def described(model: Model) -> dict[str, Any]:
    pmf = pmf_of(model)
    days = np.arange(pmf.size)
    lower, median, upper = np.searchsorted(np.cumsum(pmf), np.array([0.25, 0.5, 0.75]) - 1e-12)
    mean = pmf @ days
    spread = {"sd": np.sqrt(pmf @ (days - mean) ** 2), "lower_quartile": lower, "upper_quartile": upper}
    return {"median": median, "mean": mean, **spread, "share_zero": pmf[0]}


def fitted_arm(fit: Fit, control: schema.Control, content: Content) -> Model:
    strata = control.strata
    with jax.enable_x64():
        model = fit.strata(strata, **control.fixed) if isinstance(strata, str) else fit.model(**control.fixed)
    used = [design.formula for part in fit.parts.values() for design in part._designs.values()]
    known = {*fit._assembly.covariates, *(formula.group for formula in used)}
    content.warn(
        f"control.fixed sets {name}, but the model has no term for it, so the control arm describes all the "
        "pilot's patients. Add it to a formula, or keep only those patients with data.where."
        for name in control.fixed
        if name not in known
    )
    if strata is not None and strata not in known:
        content.warn(
            [
                f"control.strata is {strata}, but the model has no term for it, so the strata differ only "
                "through other covariates. Add it to a formula."
            ]
        )
    return model


def _cohort(fit: Fit, control: schema.Control) -> Callable[[int, int], pd.DataFrame]:
    return lambda n, seed: fit.simulate(n, seed=seed, **control.fixed)


def _match_endpoint(
    endpoint: schema.Endpoint, window: int, min_stay: Any, owner: str, content: Content
) -> None:
    if endpoint.window != window or (
        "min_stay" in endpoint.model_fields_set and endpoint.min_stay != min_stay
    ):
        raise InputError(
            f"{owner} has window = {window} and min_stay = {min_stay!r}. Give [endpoint] the same."
        )
    content.values["endpoint"]["min_stay"] = min_stay


def _published_fixed(control: schema.Control) -> dict[str, Any]:
    return {"treatment": 0} | control.fixed


def _published(study: schema.Study, content: Content) -> ControlArm:
    control, notacs = study.control, dj.Notacs(shares=study.control.shares)
    fixed = _published_fixed(control)
    model = notacs.model(**fixed)
    _match_endpoint(study.endpoint, model.window, int(model.components.min_stay), "The NOTACS model", content)
    if isinstance(control.strata, str):
        require_covariate(control.strata, [name for name in notacs.shares if name not in fixed])
        share = notacs.shares[control.strata]
        levels = share if isinstance(share, dict) else {0: 1 - share, 1: share}
        shares = {level: each for level, each in levels.items() if each > 0}
        model = dj.Strata(
            {each: notacs.model(**fixed, **{control.strata: each}) for each in shares}, shares=shares
        )
    content.tables["coefficients"] = notacs.coefficients
    content.values["published"] = {"shares": notacs.shares}
    content.warn(
        [
            "The NOTACS model's covariate shares are assumed, and its care part is read as the chance "
            "of no care after an extended stay. That reading is an inference from the paper, not an erratum."
        ]
    )
    return ControlArm(model, "notacs", cohort=lambda n, seed: notacs.simulate(n, seed=seed, **control.fixed))


def _stated(study: schema.Study, content: Content) -> Model:
    control = study.control
    parts: dict[str, Any] = {}
    for name, part in control.given("extension", "care").items():
        with section(f"control.{name}"):
            parts[name] = family(part.family).build(**part.given("mu", "sigma", "p_zero"))
    if control.protocol is not None:
        if len(control.protocol) != int(study.endpoint.min_stay) + 1:
            raise InputError(
                f"Give protocol one chance for each stay from 0 to {study.endpoint.min_stay} days."
            )
        parts["protocol"] = dj.Categorical(np.array(control.protocol))
    if control.care is None:
        content.warn(["There is no care part, so the endpoint covers the initial stay only."])
    return dj.DivideAndConquer(**study.endpoint.given("window", "min_stay"), p_death=control.p_death, **parts)


def _with_strata(model: Model, control: schema.Control, content: Content) -> Model:
    """`model`, or a copy of it for each stratum with that stratum's own values."""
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
    table = pd.DataFrame(rows)
    content.tables["parameters"] = table if len(rows) > 1 else table.drop(columns=["stratum", "share"])
    return model

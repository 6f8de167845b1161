"""The steps that need patients' data: reading, fitting, checking, and analysing a finished trial."""

from typing import Any

import pandas as pd

import dahjax as dj
from dahjax.data.components import checked_pilot
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.part_choice import DIVIDE_AND_CONQUER, Part
from dahjax.report.content import Content
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.file.study_file import StudyFile


@section("data")
def read_data(source: StudyFile, content: Content) -> pd.DataFrame:
    study, window = source.study, source.study.endpoint.window
    assert study.data is not None
    if source.data_options.get("death_rule") == "subtract":
        raise InputError(
            'death_rule = "subtract" is for `dahjax derive` only: every model scores a death as 0.'
        )
    if study.data.file is None:
        pilot = dj.derive(*source.episode_files, **source.derive_options)
        content.draw("locations", lambda: dj.plot_locations(*source.episode_files, **source.derive_options))
    else:
        pilot = dj.read_pilot(source.files["data.file"], **source.data_options)
    short_stays = study.model.protocol is not None
    checked = checked_pilot(
        pilot, window=window, min_stay=study.endpoint.min_stay, allow_short_stays=short_stays
    )
    content.warn(checked.attrs["notes"])
    content.values["data"] = {
        "files": [path.name for key, path in source.files.items() if key.startswith("data.")],
        "description": study.data.description,
        "simulated": study.data.simulated,
        "patients": len(checked),
        "deaths": checked["died"].sum() if "died" in checked else None,
        "with_care": ((checked["care_days"] > 0) & (checked["dah"] > 0)).sum()
        if "care_days" in checked
        else None,
        "median": checked["dah"].median(),
        "mean": checked["dah"].mean(),
    }
    if "initial_stay" in checked:
        content.draw("components", lambda: dj.plot_components(checked, window=window))
    return pilot


@section("model")
def fit_model(study: schema.Study, pilot: pd.DataFrame, content: Content) -> Fit:
    if study.model.name == DIVIDE_AND_CONQUER and "initial_stay" not in pilot:
        raise InputError(
            "The data hold only DAH totals, and Divide & Conquer needs the initial stay. Name its column, or "
            'choose a model of the totals, such as name = "zero_adjusted_beta_binomial".'
        )
    fit = fitted(study.model, study.endpoint, pilot)
    fit._usable()
    record_fit(fit, content)
    return fit


def fitted(model: schema.Model, endpoint: schema.Endpoint, pilot: pd.DataFrame) -> Fit:
    days, parts = endpoint.given("window", "min_stay"), _parts(model)
    if model.select is not None:
        families = model.select.families.given() if model.select.families else {}
        families |= {"care": []} if model.care is False else {}
        options = model.select.given("terms", "keep", "penalty")
        return dj.select(
            pilot, **days, model=model.name, families=families, protocol=parts.get("protocol"), **options
        )
    if model.name == DIVIDE_AND_CONQUER:
        return dj.fit(pilot, **days, **model.given("death", "correlated"), **parts)
    return dj.fit_comparator(pilot, model.name, **days, **model.given("death", "mu", "sigma", "p_zero"))


def _parts(model: schema.Model) -> dict[str, Any]:
    parts: dict[str, Any] = {"care": None} if model.care is False else {}
    for name, family in (("extension", "ZIPIG"), ("care", "ZABB"), ("protocol", "ordinal")):
        if given := getattr(model, name):
            parts[name] = Part(**{"family": family} | given.given())
    return parts


def record_fit(fit: Fit, content: Content) -> None:
    content.warn(fit.warnings)
    content.tables["coefficients"] = fit.coefficients
    if fit.selection is not None:
        content.tables["selection"] = fit.selection
    if fit.random_effects is not None:
        content.tables["random_effects"] = fit.random_effects
    content.values["fit"] = {
        "model": fit.name,
        "parts": {
            name: {"family": part.family, "formulas": part.formulas} for name, part in fit.parts.items()
        },
        "log_likelihood": fit.log_likelihood,
        "n_parameters": fit.n_parameters,
        "aic": fit.gaic(),
    }


def without_covariates(fit: Fit, pilot: pd.DataFrame) -> Fit:
    """The same families, fitted to the pilot as one group."""
    endpoint = {"window": fit.window, "min_stay": fit.min_stay}
    if fit.name != DIVIDE_AND_CONQUER:
        return dj.fit_comparator(pilot, fit.name, **endpoint)
    parts = {name: Part(part.family) for name, part in fit.parts.items() if name != "death"}
    return dj.fit(pilot, **endpoint, **{"care": None} | parts)


@section("checks")
def check_fit(study: schema.Study, fit: Fit, content: Content, control: Fit | None = None) -> None:
    """`control` is the fit that gives the control arm, which may be a simpler one."""
    seed = study.trial.seed
    check = dj.qq_check(fit, replicates=study.checks.replicates, seed=seed)
    content.warn(check.warnings)
    if control is not None and control is not fit:
        simpler = dj.qq_check(control, replicates=study.checks.replicates, seed=seed)
        content.warn(simpler.warnings, "Without covariates")
    names = ("discrepancy", "discrepancy_se", "outside", "replicates")
    content.values["checks"] = {name: getattr(check, name) for name in names}
    content.draw("qq", lambda: dj.plot_qq(check))
    content.draw("worms", lambda: dj.plot_worms(fit, seed=seed))


@section("analysis")
def analyse_trial(study: schema.Study, patients: pd.DataFrame, content: Content) -> None:
    """The planned test of [trial] is the default."""
    assert study.analysis is not None
    planned = study.trial.given("test", "alternative", "death_worst", "margin")
    options = planned | study.analysis.given()
    table = dj.analyse(patients, window=study.endpoint.window, **options)
    content.warn(table.attrs["notes"])
    content.warn(f"{row.test}: {row.note}" for row in table.itertuples() if row.note)
    if study.trial.group_sequential or study.trial.reestimation:
        content.warn(
            ["The analysis's p-values and intervals are not adjusted for the design's interim looks."]
        )
    content.tables["analysis"] = table
    content.values["analysis"] = options

"""The steps that need patients' data: reading, fitting, checking, and analysing a finished trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dahjax as dj
from dahjax.data.components import followed_pilot
from dahjax.data.findings import Routine
from dahjax.data.follow_up import ASSUMPTION
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.part_choice import DIVIDE_AND_CONQUER, Part
from dahjax.fitting.parts.part_fit import BOUNDARY
from dahjax.report.content import Content, Drawing, about, attributes
from dahjax.report.phrases import Values, records
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.words import joined


@dataclass(frozen=True, eq=False)
class Pilot(Content):
    patients: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Fitted(Content):
    """A saved fit has no `pilot`."""

    fit: Fit
    pilot: Pilot | None


@section("data")
def read_data(
    data: schema.Data,
    files: Sequence[Path],
    endpoint: schema.Endpoint,
    *,
    short_stays: bool,
    keep_days: bool,
    uses_care: bool,
) -> Pilot:
    options, window, figures = data.options, endpoint.window, dict[str, Drawing]()
    if options.get("death_rule") == "subtract" and not keep_days:
        raise InputError(
            'death_rule = "subtract" is for `dahjax derive`, or for [control] with observed and '
            "deaths_keep_days both true: every model scores a death as 0."
        )
    if data.file is None:
        pilot = dj.derive(*files, window=window, **options)
        figures["locations"] = lambda: dj.plot_locations(*files, window=window, **options)
    else:
        pilot = dj.read_pilot(*files, **options)
    days = endpoint.given("window", "min_stay")
    if keep_days:
        own = dj.Observed(pilot, **days, deaths_keep_days=True)
        checked, follow_up, weights = own.patients, None, own.weights
    else:
        checked, follow_up = followed_pilot(pilot, **days, allow_short_stays=short_stays, uses_care=uses_care)
        weights = follow_up.weights() if follow_up else np.ones(len(checked))
    described = {
        "files": [path.name for path in files],
        **attributes(data, "description", "simulated"),
        "patients": len(follow_up or checked),
        "lost": len(follow_up.lost) if follow_up else 0,
        "follow_up": ASSUMPTION if follow_up else None,
        "deaths": checked["died"].sum() if "died" in checked else None,
        "with_care": len(checked.query("care_days > 0 and dah > 0")) if "care_days" in checked else None,
        "median": np.quantile(checked["dah"], 0.5, weights=weights, method="inverted_cdf")
        if follow_up
        else checked["dah"].median(),
        "mean": np.average(checked["dah"], weights=weights),
    }
    if "initial_stay" in checked and not keep_days:
        figures["components"] = lambda: dj.plot_components(checked, window=window)
    values = {"endpoint": endpoint.given(), "data": described}
    return Pilot(pilot, values=values, figures=figures, remarks=checked.attrs["notes"])


@section("model")
def fit_model(model: schema.Model, endpoint: schema.Endpoint, pilot: Pilot) -> Fitted:
    if model.name == DIVIDE_AND_CONQUER and "initial_stay" not in pilot.patients:
        raise InputError(
            "The data hold only DAH totals, and Divide & Conquer needs the initial stay. Name its column, or "
            'choose a model of the totals, such as name = "zero_adjusted_beta_binomial".'
        )
    fit = fit_of(model, endpoint, pilot.patients)
    fit._usable()
    return _recorded(fit, pilot, endpoint.given())


@section("control")
def saved_fit(path: Path, endpoint: schema.Endpoint) -> Fitted:
    fit = dj.load_fit(path)
    return _recorded(fit, None, matched_endpoint(endpoint, fit.window, fit.min_stay, "The saved fit"))


def matched_endpoint(endpoint: schema.Endpoint, window: int, min_stay: int | str, owner: str) -> Values:
    stated = endpoint.min_stay if "min_stay" in endpoint.model_fields_set else min_stay
    if (endpoint.window, stated) != (window, min_stay):
        raise InputError(
            f"{owner} has window = {window} and min_stay = {min_stay!r}. Give [endpoint] the same."
        )
    return endpoint.given() | {"min_stay": min_stay}


def fit_of(model: schema.Model, endpoint: schema.Endpoint, pilot: pd.DataFrame) -> Fit:
    options = endpoint.given("window", "min_stay")
    parts = {
        name: Part(**{"family": family} | given.given())
        for name, family in (("extension", "ZIPIG"), ("care", "ZABB"), ("protocol", "ordinal"))
        if (given := getattr(model, name))
    }
    if model.select is not None:
        families = model.select.families.given() if model.select.families else {}
        families |= {"care": []} if model.care is False else {}
        options |= model.select.given("terms", "keep", "penalty")
        return dj.select(
            pilot, model=model.name, families=families, protocol=parts.get("protocol"), **options
        )
    if model.name == DIVIDE_AND_CONQUER:
        options |= parts | ({"care": None} if model.care is False else {})
        return dj.fit(pilot, **options, **model.given("death", "correlated"))
    return dj.fit_comparator(pilot, model.name, **options, **model.given("death", "mu", "sigma", "p_zero"))


def _recorded(fit: Fit, pilot: Pilot | None, endpoint: Values) -> Fitted:
    tables = attributes(fit, "coefficients", "selection", "random_effects")
    described = {
        "model": fit.name,
        "parts": {name: attributes(part, "family", "formulas") for name, part in fit.parts.items()},
        **attributes(fit, "log_likelihood", "n_parameters", "icc"),
        "aic": fit.gaic(),
    }
    tables = {name: table for name, table in tables.items() if table is not None}
    values = {"endpoint": endpoint, "fit": described}
    return Fitted(fit, pilot, values=values, tables=tables, remarks=remarks_on(fit))


def remarks_on(fit: Fit) -> list[str]:
    """A part with no excess zeros, or no excess spread, has only become a simpler family."""
    remarks, table = list(fit.warnings), fit.coefficients
    for name, rows in table[table["note"] == BOUNDARY].groupby("part"):
        absent = {"sigma": "spread"} | (
            {"p_zero": "zeros"} if fit.parts[str(name)].family.startswith("ZI") else {}
        )
        if (rows["parameter"].isin(absent) & (rows["term"] == "Intercept") & (rows["estimate"] < 0)).all():
            lacks = " or ".join(absent[parameter] for parameter in rows["parameter"])
            harmless = Routine(
                f"The {name} part has no excess {lacks}, so {joined(list(rows['parameter']))} is at its "
                "boundary of 0 and the family reduces to a simpler one. That is harmless."
            )
            start = f"In the {name} part"
            remarks = [
                harmless if each.startswith(start) and "at a boundary" in each else each for each in remarks
            ]
    return remarks


def without_covariates(fit: Fit, pilot: Pilot) -> Fit:
    """The same families, fitted to the pilot as one group."""
    options = attributes(fit, "window", "min_stay")
    if fit.name != DIVIDE_AND_CONQUER:
        return dj.fit_comparator(pilot.patients, fit.name, **options)
    parts: Values = {name: Part(part.family) for name, part in fit.parts.items() if name != "death"}
    return dj.fit(pilot.patients, care=parts.pop("care", None), **options, **parts)


@section("checks")
def check_fit(checks: schema.Checks, seed: int, fit: Fit, control: Fit | None) -> Content:
    """`control` is the fit that gives the control arm, which may be a simpler one."""
    check, remarks = dj.qq_check(fit, replicates=checks.replicates, seed=seed), []
    if control is not None and control is not fit:
        simpler = dj.qq_check(control, replicates=checks.replicates, seed=seed)
        remarks = about("Without covariates", simpler.warnings)
    found = attributes(check, "discrepancy", "discrepancy_se", "outside", "replicates")
    return Content(
        values={"checks": found | {"poor": bool(check.warnings or remarks)}},
        figures={"qq": lambda: dj.plot_qq(check), "worms": lambda: dj.plot_worms(fit, seed=seed)},
        remarks=[*check.warnings, *remarks],
    )


@section("analysis")
def _test_remark(test: str, note: str) -> str:
    """A note that only says how the test was done is no warning."""
    method = ("Adjusted ", "The coefficient of ", "The odds ratio is between ", "Means of ")
    kind = Routine if all(sentence.startswith(method) for sentence in note.split(". ")) else str
    return kind(f"{test}: {note}")


def analyse_trial(
    analysis: schema.Analysis, trial: schema.Trial, endpoint: schema.Endpoint, pilot: Pilot
) -> Content:
    """The planned test of [trial] is the default."""
    options = trial.given("test", "alternative", "death_worst", "margin", "adjust") | analysis.given()
    table = dj.analyse(pilot.patients, window=endpoint.window, **options)
    remarks = [
        *table.attrs["notes"],
        *(_test_remark(row["test"], row["note"]) for row in records(table) if row["note"]),
    ]
    if trial.interims:
        remarks.append(
            "The analysis's p-values and intervals are not adjusted for the design's interim looks."
        )
    return Content(values={"analysis": options}, tables={"analysis": table}, remarks=remarks)

"""The result tables as a reader sees them: captions, headings and rounded numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from dahjax.checks.comparison import MODEL_NAMES
from dahjax.effects.faces import _LABELS as FACE_LABELS
from dahjax.report.phrases import patients, percent
from dahjax.trials.design.phrasing import TEST_NAMES
from dahjax.words import capital, level

# Every table that a run can write, as NAME.csv.
CAPTIONS = {
    "power": "Power and type I error by total size; SE is the Monte Carlo standard error",
    "sensitivity": "The size under each reading, and the power of the planned size",
    "families": "Each family for the stay, from the best fit by AIC",
    "effect": "The assumed effect on every scale; stays and readmissions are those of survivors",
    "uncertainty": "The size needed over bootstrap pilots, and the assurance",
    "looks": "The boundary and the chance of stopping at each look",
    "final_sizes": "The chance of each final size, without and with the effect",
    "tests": "The tests on the same simulated trials",
    "grid_sizes": "The size needed in each scenario, interpolated; blank where it lies beyond the grid",
    "grid": "Power in every cell of the grid",
    "parameters": "The control arm's parameters",
    "summaries": "Each published summary beside the model's value",
    "coefficients": "Coefficients, on the log or logit scale",
    "control_coefficients": "The coefficients without covariates, which define the control arm",
    "random_effects": "Random effects",
    "selection": "The path of the stepwise selection",
    "treatment_effect": "The model's mean and median days if all the pilot's patients were in each arm",
    "treatment_parts": "Each part's share of the difference in means",
    "predictions": "The days predicted for new patients",
    "comparison": "The fits, by integrated discrepancy; log-likelihood and AIC are those of the totals",
    "model_sizes": "The size that each model needs, with its 95% Monte Carlo interval",
    "model_power": "Power and type I error under each model",
    "analysis": "The tests of the finished trial; Control and Treated are each arm's mean or median",
}
_MOST_ROWS = 45
_HEADINGS = {
    "n": "Patients",
    "n_control": "Control patients",
    "n_treated": "Treated patients",
    "n_parameters": "Coefficients",
    "expected_n": "Expected patients",
    "min_stay": "Minimum stay",
    "type1_error": "Type I error",
    "std_error": "SE",
    "p_value": "p",
    "log_likelihood": "Log-likelihood",
    "discrepancy": "Discrepancy (days²)",
    "face": "Measure",
    "above_best": "Above the best",
    "clusters.size": "Cluster size",
    "clusters.icc": "ICC",
    "aic": "AIC",
    "gaic": "GAIC",
    "null": "No effect",
    "alternative": "Assumed effect",
    "efficacy_z": "Efficacy z",
    "futility_z": "Futility z",
    "null_efficacy": "No effect: efficacy",
    "null_futility": "No effect: futility",
    "alternative_efficacy": "Effect: efficacy",
    "alternative_futility": "Effect: futility",
}
_SHARES = ("power", "type1_error", "assurance", "null", "alternative", "share")
_FAULTS = ("failed_trials", "failed", "unreachable", "vanished")
_TENTHS = (
    "above_best",
    "expected_months",
    "max_months",
    "month",
    "aic",
    "gaic",
    "log_likelihood",
    "discrepancy",
    "discrepancy_se",
)
_COUNTS = ("n", "expected_n", "expected_overrun", "enrolled", "clusters")
_NAMES = {
    "model": MODEL_NAMES,
    "face": FACE_LABELS,
    "test": {name: capital(words) for name, words in TEST_NAMES.items()},
}


@dataclass(frozen=True)
class Shown:
    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    rows_left_out: int


def shown_table(name: str, table: pd.DataFrame) -> Shown:
    """The first rows as text, without the columns that are empty or count faults that never happened."""
    if name == "sensitivity":
        table = table.assign(
            effect=table["reason"].where(table["reason"] != "", table["effect"].map(capital))
        )
        table = table.drop(columns=["group", "reason"])
    cells = {
        column: [_cell(value, column, _style(name, column)) for value in table[column].iloc[:_MOST_ROWS]]
        for column in table.columns
    }
    kept = [name for name in cells if any(cells[name]) and (name not in _FAULTS or table[name].any())]
    numeric = [table[column].dtype.kind in "iuf" for column in kept]
    rows = [list(row) for row in zip(*(cells[column] for column in kept), strict=True)]
    return Shown(CAPTIONS[name], list(map(_heading, kept)), numeric, rows, max(len(table) - _MOST_ROWS, 0))


def _heading(column: str) -> str:
    if column.endswith("_se"):
        return "SE"
    if column.startswith(("power_", "dropped_")):
        return capital(column.replace("_", ": ", 1))
    is_parameter = "." in column or column == "p_death"
    return _HEADINGS.get(column, column if is_parameter else capital(column.replace("_", " ")))


def _style(table: str, column: str) -> Callable[[float], str]:
    if column in _COUNTS or (table == "uncertainty" and column in ("lower", "median", "upper")):
        return patients
    if column in ("power_se", "type1_error_se"):
        return lambda value: percent(value, 2)
    if (
        column in _SHARES
        or column.endswith(("_efficacy", "_futility"))
        or column.startswith(("power_", "dropped_"))
    ):
        return percent
    if column.endswith("_probability") and table == "looks":
        return "{:.5g}".format
    if table == "effect" or (table, column) == ("sensitivity", "mean_difference"):
        return "{:.3g}".format
    if column == "p_value":
        return lambda value: "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in _TENTHS:
        return "{:,.1f}".format
    if column == "alpha":
        return level
    stated = table in ("parameters", "summaries") or (table.startswith("grid") and column != "coefficient")
    if stated:
        return "{:,.4g}".format
    return lambda value: f"{value:.3f}" if 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


def _cell(value: object, column: str, style: Callable[[float], str]) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        number = float(value)
        return (style(number) if math.isfinite(number) else str(number).replace("inf", "∞")).replace("-", "−")
    if column == "measure":
        return str(value).replace("_", " ")
    return _NAMES.get(column, {}).get(str(value), str(value))

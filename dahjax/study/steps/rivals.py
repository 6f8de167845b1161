"""The comparison of models: how well each fits the pilot, and the sample size that each would give."""

from dataclasses import dataclass

import pandas as pd

import dahjax as dj
from dahjax.checks.comparison import Comparison, Key, model_label
from dahjax.effects.changes import PARTS
from dahjax.effects.effect import Effect
from dahjax.errors import FitError, InputError, OutOfReach
from dahjax.fitting.fit import in_threads
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.part_choice import DIVIDE_AND_CONQUER
from dahjax.report.content import Content, Drawing, about, attributes
from dahjax.report.phrases import Values
from dahjax.runtime.writing import StorageError
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.control_arm import fitted_arm
from dahjax.study.steps.pilot_steps import Pilot, without_covariates
from dahjax.study.steps.sizing import Simulator

_COLUMNS = ["model", "min_stay", "parameter", "coefficient", "n", "lower", "upper", "type1_error", "reason"]


@dataclass(frozen=True, eq=False)
class Compared(Content):
    comparison: Comparison


@section("compare")
def compare_fits(
    chosen: schema.Compare, model: schema.Model, checks: schema.Checks, seed: int, fit: Fit, pilot: Pilot
) -> Compared:
    """The comparators select from the same terms as the study's own model, unless [compare] has others."""
    options = model.select.given("terms", "keep", "penalty") if model.select else {}
    if isinstance(options.get("terms"), dict):
        options["terms"] = options["terms"].get("extension", "1")
    comparison = dj.compare(
        pilot.patients,
        **attributes(fit, "window", "min_stay"),
        **options | chosen.given("terms"),
        fit=fit if fit.name == DIVIDE_AND_CONQUER else None,
        replicates=checks.replicates,
        seed=seed,
    )
    figures = {
        "comparison_qq": lambda: dj.plot_qq(comparison),
        "discrepancy": lambda: dj.plot_discrepancy(comparison),
    }
    return Compared(
        comparison, tables={"comparison": comparison.table}, figures=figures, remarks=comparison.warnings
    )


@section("compare")
def compare_sizes(chosen: schema.Control, simulator: Simulator, compared: Compared, pilot: Pilot) -> Content:
    """Each model is calibrated to the study's target, or to the mean difference of a stated effect."""
    trial, own, comparison = simulator.trial, simulator.arms.calibrated, compared.comparison
    measure = own.measure if own else "mean_difference"
    target = own.target if own else float(simulator.arms.values["effect"]["mean_difference"])

    def calibrated(key: Key) -> Effect | InputError | FitError:
        try:
            _require_testable(key[0], trial)
            fit = comparison.fits[key]
            control = fitted_arm(fit if chosen.covariates else without_covariates(fit, pilot), chosen)
            shared = own and own.parameter in (*PARTS, *control.parameters)
            parameter = own.parameter if own and shared else comparison.locations[key]
            return dj.calibrate(control, parameter, given=own.given if own else None, **{measure: target})
        except (InputError, FitError) as error:
            return error

    # One pass over the models comes first, so that each thread starts on a different program to compile.
    keys = sorted(comparison.fits, key=lambda key: key[1] == 0)
    found = dict(zip(keys, in_threads(calibrated, keys), strict=True))
    effects = {key: effect for key in comparison.fits if isinstance(effect := found[key], Effect)}
    rows, remarks, curves, figures = [], [], dict[Key, pd.DataFrame](), dict[str, Drawing]()
    for index, key in enumerate(comparison.fits):
        row: Values = {"reason": str(found[key])}
        if key in effects:
            row, curve = _sized(simulator, effects[key], f"model_{index}")
            curves |= {} if curve is None else {key: curve}
        rows.append({"model": key[0], "min_stay": key[1], **row})
        remarks += about(model_label(*key), row.get("warnings", [f"No sample size. {row['reason']}"]))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(["n", "lower", "upper"], "Int64"))
    tables = {"model_sizes": table}
    if effects:
        figures["model_calibration"] = lambda: dj.plot_calibration(effects)
    if curves:
        tables["model_power"] = pd.concat(curves, names=["model", "min_stay"]).reset_index([0, 1])
        figures["model_power"] = lambda: dj.plot_power(curves, power=trial.power)
    values = {"model_sizes": {"measure": measure, "target": target}}
    return Content(values=values, tables=tables, figures=figures, remarks=remarks)


def _sized(simulator: Simulator, effect: Effect, step: str) -> tuple[Values, pd.DataFrame | None]:
    """One model's row of the table, and its power curve."""
    trial, pair = simulator.trial, (effect.control, effect.treated)
    row = attributes(effect, "parameter", "coefficient")
    curve = None
    try:
        curve = dj.power(*pair, n=trial.n, **simulator.keywords(f"{step}_power")) if trial.n else None
        size = dj.sample_size(*pair, **simulator.keywords(step) | trial.given("power", "max_n"))
    except StorageError:
        raise
    except InputError as error:  # out of reach, or without the covariates that the analysis adjusts for
        return row | {"reason": str(error)}, curve
    curve = size.curve if curve is None else curve
    row |= {"reason": "", "warnings": [*size.warnings, *curve.attrs["warnings"]]}
    return row | attributes(size, "n", "lower", "upper", "type1_error"), curve


def _require_testable(model: str, trial: schema.Trial) -> None:
    if trial.test == "parts" and model != DIVIDE_AND_CONQUER:
        raise OutOfReach("It has no separate stay and care for the test to use.")
    if trial.death_worst and model.startswith("zero_adjusted"):
        raise OutOfReach("It does not tell deaths from other zeros, as death_worst needs.")

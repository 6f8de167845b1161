"""The comparison of models: how well each fits the pilot, and the sample size that each would give."""

from typing import Any

import pandas as pd

import dahjax as dj
from dahjax.checks.comparison import Comparison, Key, model_label
from dahjax.effects.effect import Effect
from dahjax.errors import FitError, OutOfReach
from dahjax.fitting.fit import in_threads
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.part_choice import DIVIDE_AND_CONQUER
from dahjax.models.base import Model
from dahjax.report.content import Content
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.control_arm import fitted_arm
from dahjax.study.steps.pilot_steps import without_covariates
from dahjax.study.steps.sizing import Simulator

_COLUMNS = ["model", "min_stay", "parameter", "coefficient", "n", "lower", "upper", "type1_error", "reason"]


@section("compare")
def compare_fits(study: schema.Study, fit: Fit, pilot: pd.DataFrame, content: Content) -> Comparison:
    """The comparators select from the same terms as the study's own model, unless [compare] has others."""
    assert study.compare is not None
    options = study.model.select.given("terms", "keep", "penalty") if study.model.select else {}
    if isinstance(options.get("terms"), dict):
        options["terms"] = options["terms"].get("extension", "1")
    comparison = dj.compare(
        pilot,
        **study.endpoint.given("window", "min_stay"),
        **options | study.compare.given("terms"),
        fit=fit if fit.name == DIVIDE_AND_CONQUER else None,
        replicates=study.checks.replicates,
        seed=study.trial.seed,
    )
    content.warn(comparison.warnings)
    content.tables["comparison"] = comparison.table
    content.draw("comparison_qq", lambda: dj.plot_qq(comparison))
    content.draw("discrepancy", lambda: dj.plot_discrepancy(comparison))
    return comparison


@section("compare")
def compare_sizes(
    simulator: Simulator, comparison: Comparison, pilot: pd.DataFrame, content: Content
) -> None:
    """Each model is calibrated to the study's target, or to the mean difference of a stated effect."""
    trial, own = simulator.study.trial, simulator.arms.calibrated
    measure = own.measure if own else "mean_difference"
    target = own.target if own else float(content.values["effect"]["mean_difference"])

    def calibrated(key: Key) -> Effect | OutOfReach | FitError:
        try:
            _require_testable(key[0], trial)
            control = _control_of(comparison.fits[key], simulator.study.control, pilot)
            parameter = (
                own.parameter if own and own.parameter in control.parameters else comparison.locations[key]
            )
            return dj.calibrate(control, parameter, **{measure: target})
        except (OutOfReach, FitError) as error:
            return error

    # One pass over the models comes first, so that each thread starts on a different program to compile.
    keys = sorted(comparison.fits, key=lambda key: key[1] == 0)
    found = dict(zip(keys, in_threads(calibrated, keys), strict=True))
    effects = {key: effect for key in comparison.fits if isinstance(effect := found[key], Effect)}
    if effects:
        content.draw("model_calibration", lambda: dj.plot_calibration(effects))
    rows, curves = [], dict[Key, pd.DataFrame]()
    for index, key in enumerate(comparison.fits):
        row = {"model": key[0], "min_stay": key[1], "reason": "" if key in effects else str(found[key])}
        if key in effects:
            row |= _sized(simulator, effects[key], key, f"model_{index}", curves, content)
        if row["reason"]:
            content.warn([f"No sample size. {row['reason']}"], model_label(*key))
        rows.append(row)
    content.values["model_sizes"] = {"measure": measure, "target": target}
    table = pd.DataFrame(rows, columns=_COLUMNS)
    content.tables["model_sizes"] = table.astype(dict.fromkeys(["n", "lower", "upper"], "Int64"))
    if curves:
        content.tables["model_power"] = _stacked(curves)
        content.draw("model_power", lambda: dj.plot_power(curves, power=trial.power))


def _sized(
    simulator: Simulator,
    effect: Effect,
    key: Key,
    step: str,
    curves: dict[Key, pd.DataFrame],
    content: Content,
) -> dict[str, Any]:
    """One model's row of the table. Its power curve is added to `curves`."""
    trial, pair = simulator.study.trial, (effect.control, effect.treated)
    row = {"parameter": effect.parameter, "coefficient": effect.coefficient}
    if trial.n is not None:
        curves[key] = dj.power(*pair, n=trial.n, **simulator.keywords(f"{step}_power"))
    try:
        size = dj.sample_size(*pair, **trial.given("power", "max_n"), **simulator.keywords(step))
    except OutOfReach as error:
        return row | {"reason": str(error)}
    curve = curves.setdefault(key, size.curve)
    content.warn([*size.warnings, *curve.attrs["warnings"]], model_label(*key))
    return row | {name: getattr(size, name) for name in ("n", "lower", "upper", "type1_error")}


def _require_testable(model: str, trial: schema.Trial) -> None:
    if trial.test == "parts" and model != DIVIDE_AND_CONQUER:
        raise OutOfReach("It has no separate stay and care for the test to use.")
    if trial.death_worst and model.startswith("zero_adjusted"):
        raise OutOfReach("It does not tell deaths from other zeros, as death_worst needs.")


def _control_of(fit: Fit, control: schema.Control, pilot: pd.DataFrame) -> Model:
    # What is said of the study's own fit is not repeated for each of its rivals.
    return fitted_arm(fit if control.covariates else without_covariates(fit, pilot), control, Content())


def _stacked(curves: dict[Key, pd.DataFrame]) -> pd.DataFrame:
    tables = [table.assign(model=model, min_stay=stay) for (model, stay), table in curves.items()]
    return pd.concat(tables, ignore_index=True)[["model", "min_stay", *tables[0].columns[:-2]]]

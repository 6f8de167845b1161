"""How sure a sample size is, given that the pilot is only a sample."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from dahjax.effects.effect import Effect
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.inference.bootstrap import refit_bootstrap
from dahjax.limits import MAX_PATIENTS, MAX_REPLICATES, checked_seed, number_between, whole_number
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.trials.design.categories import checked_categories
from dahjax.trials.design.design import Design, DesignOptions
from dahjax.trials.sample_size import SampleSize, sample_size
from dahjax.uncertainty.replicates import Rules, replicate_table
from dahjax.uncertainty.size_interval import (
    SizeUncertainty,
    count_warnings,
    power_at,
    rule_row,
    step_warnings,
)


def size_uncertainty(
    fit: Fit,
    effect: Effect | Mapping[str, float],
    *,
    power: float | None = None,
    size: SampleSize | None = None,
    n: int | None = None,
    replicates: int = 1000,
    level: float = 0.95,
    fixed: Mapping[str, object] | None = None,
    strata: str | None = None,
    trials: int = 10_000,
    seed: int = 0,
    progress: bool | None = None,
    **options: Unpack[DesignOptions],
) -> SizeUncertainty:
    """The interval of the required size over bootstrap refits of the pilot, and the assurance of `n`.

    The control arm is `fit.model(**fixed)`, or `fit.strata(strata, **fixed)`. `effect` is what `calibrate`
    gave for it, or coefficients as for `shift`. The "fixed" rule keeps the coefficients in every refit, and
    the "recalibrated" rule solves for the effect's target again. Other `options` are those of `sample_size`.

    The fit's own size for `power` (0.9) is simulated with `trials` trials, unless `size` holds it already,
    for the same arms and options. A refit's size is that one, scaled by the inverse square of the test's
    expected z. The assurance is the power of `n` patients (by default that size), averaged over the refits.

    >>> fitted = fit(Notacs().simulate(200), window=90, min_stay=4)
    >>> effect = calibrate(fitted.model(), "extension.mu", mean_difference=3)
    >>> size_uncertainty(fitted, effect, replicates=200).table["rule"].tolist()
    ['fixed', 'recalibrated']
    """
    design = Design.checked(**options)
    if design.interim and design.interim._blinded:
        raise InputError(
            "A trial with re-estimation sets its own size. Leave out interim to assess the plan."
        )
    replicates, seed = whole_number("replicates", replicates, 1, MAX_REPLICATES), checked_seed(seed)
    level = number_between("level", level, 0, 1)
    n = None if n is None else whole_number("n", n, 2, MAX_PATIENTS)
    control = _control(fit, fixed, strata)
    rules = _rules(design, effect, control)
    warnings: list[str] = []
    if size is None:
        run: dict[str, Any] = {"trials": trials, "seed": seed, "progress": progress, **options}
        size = sample_size(
            control, control.shift(rules.coefficients), power=0.9 if power is None else power, **run
        )
        warnings += size.warnings
    elif not isinstance(size, SampleSize):
        raise InputError(f"size is {size!r}. Give the result of sample_size, or a number of patients as n.")
    elif power not in (None, size.target):
        raise InputError(f"power is {power!r}, but size is for {size.target:g}. Leave one of them out.")
    own = Rules(design, rules.coefficients, None).applied_to(in_float64(control))
    if not 0 < abs(own.fixed) < np.inf:
        raise InputError(f"In a large trial the test {design.test.name!r} gives this effect no usable z.")

    models, converged = refit_bootstrap(fit, replicates=replicates, seed=seed, fixed=fixed, by=strata)
    found = replicate_table(rules, models, converged, progress)
    sizes = pd.DataFrame({"converged": converged}).join(found[["control_median", "coefficient"]])
    n, rows = n or size.n, []
    for rule in ["fixed", "recalibrated"] if rules.effect else ["fixed"]:
        strength = found[rule].to_numpy() / own.fixed
        sizes[rule] = _scaled(size.n, strength)
        powers = power_at(strength * np.sqrt(n / size.n), design, size.target)
        # Only a missing coefficient is an unreachable target: any other gap is a failure.
        failed = np.isnan(strength) & (found["fixed"].isna() | found["coefficient"].notna()).to_numpy()
        rows.append(rule_row(rule, sizes[rule], powers, failed, level))
    table = pd.DataFrame(rows)
    if design.test.name == "median" or (rules.effect and rules.effect.measure == "median_difference"):
        warnings += step_warnings(own.control_median, sizes["control_median"])
    warnings += count_warnings(table, replicates, level)
    return SizeUncertainty(size.n, n, size.target, level, replicates, seed, table, sizes, tuple(warnings))


def _control(fit: Fit, fixed: Mapping[str, object] | None, by: str | None) -> Model:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of fit, whose pilot is resampled.")
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r}. Give values by covariate, as in {{'treatment': 0}}.")
    return fit.model(**(fixed or {})) if by is None else fit.strata(by, **(fixed or {}))


def _rules(design: Design, effect: object, control: Model) -> Rules:
    if isinstance(effect, Mapping) and effect:
        coefficients = {name: number_between(name, value, -np.inf, np.inf) for name, value in effect.items()}
        return Rules(design, coefficients, None)
    if not isinstance(effect, Effect):
        raise InputError(
            "effect must be one result of calibrate, or coefficients such as {'extension.mu': -0.5}."
        )
    ours, theirs = (checked_categories("control", arm, "dah") for arm in (control, effect.control))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-6):
        raise InputError(
            "The effect was calibrated on another control arm than this fit's. Give the same fit, with "
            "fixed= for the covariates that were set and strata= for the strata."
        )
    return Rules(design, {effect.parameter: effect.coefficient}, effect)


def _scaled(size: int, strength: np.ndarray) -> np.ndarray:
    """The patients with whom an effect `strength` times as strong has the expected z that `size` has."""
    vanished = strength <= np.sqrt(size / MAX_PATIENTS)
    return np.where(vanished, np.inf, np.ceil((size / np.where(vanished, 1, strength) ** 2).round(6)))

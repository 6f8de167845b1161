"""How sure a sample size is, given that the pilot is only a sample."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from dahjax.controls.observed import Observed
from dahjax.distributions.tails import normal_quantile
from dahjax.effects.changes import Responses, with_strata
from dahjax.effects.effect import Effect
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.inference.bootstrap import bootstrap_batches
from dahjax.limits import MAX_PATIENTS, MAX_REPLICATES, checked_seed, number_between, whole_number
from dahjax.models.base import Model
from dahjax.models.strata import strata_of
from dahjax.trials.design.design import Design, DesignOptions
from dahjax.trials.sample_size import SampleSize, sample_size
from dahjax.trials.simulation import checked_sizes
from dahjax.uncertainty.plan import (
    ANOTHER_ARM,
    arm_of,
    checked_fixed,
    checked_size,
    is_same_arm,
    named_effects,
    treated_of,
)
from dahjax.uncertainty.replicates import Batch, Rules, replicate_table
from dahjax.uncertainty.size_interval import (
    SizeUncertainty,
    count_warnings,
    power_at,
    rule_row,
    step_warnings,
)

Stated = Effect | Mapping[str, float]


def size_uncertainty(
    fit: Fit | Observed,
    effect: Stated | Sequence[Stated] | Mapping[str, Stated],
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

    The control arm is `fit.model(**fixed)`, or `fit.strata(strata, **fixed)`, or `Observed` patients given in
    the fit's place. `effect` is an `Effect` on it, or coefficients as for `shift`, or a list with one for
    each treated arm. The "fixed" rule keeps the coefficients in every refit, and the "recalibrated" rule
    solves again for the effect's target and stated rates. Other `options` are those of `sample_size`.

    The fit's own size for `power` (0.9) is simulated with `trials` trials, unless `size` holds it already,
    for the same arms and options. A refit's size is that one, scaled by the inverse square of the test's
    expected z. The assurance is the power of `n` patients (by default that size), averaged over the refits.

    >>> fitted = fit(Notacs().simulate(200), window=90, min_stay=4)
    >>> effect = calibrate(fitted.model(), "extension.mu", mean_difference=3)
    >>> size_uncertainty(fitted, effect, replicates=200).table["rule"].tolist()
    ['fixed', 'recalibrated']
    """
    fixed = checked_fixed(fixed)
    control = _control(fit, fixed, strata)
    named = named_effects(effect, control)
    names, effects = list(named), list(named.values())
    if not all(is_same_arm(control, each.control) for each in effects):
        raise InputError(ANOTHER_ARM)
    treated = treated_of(names, [Responses(control).treated(each._coefficients) for each in effects])
    design = Design.checked(names, **options)
    if design.interim and design.interim._blinded:
        raise InputError(
            "A trial with re-estimation sets its own size. Leave out interim to assess the plan."
        )
    replicates, seed = whole_number("replicates", replicates, 1, MAX_REPLICATES), checked_seed(seed)
    level = number_between("level", level, 0, 1)
    n = None if n is None else whole_number("n", n, 2, MAX_PATIENTS)
    if n and options.get("clusters"):
        checked_sizes(design, n)
    rules = Rules(design, effects)
    own = rules.applied_to(control, recalibrating=False)
    if not 0 < abs(own.fixed) < np.inf:
        raise InputError(f"In a large trial the test {design.test.name!r} gives this effect no usable z.")
    warnings: list[str] = []
    if (size := checked_size(size, power)) is None:
        run: dict[str, Any] = {"trials": trials, "seed": seed, "progress": progress, **options}
        size = sample_size(control, treated, power=0.9 if power is None else power, **run)
        warnings += size.warnings

    batches = _resamples(fit, control, replicates, seed, fixed, strata)
    found = replicate_table(rules, batches, replicates, progress)
    sizes = found[["converged", "control_median", "coefficient"]].copy()
    n, rows = n or size.n, []
    for rule in ["fixed", "recalibrated"] if rules.recalibrates else ["fixed"]:
        strength = found[rule].to_numpy() / own.fixed
        if options.get("clusters"):
            sizes[rule], powers = _in_whole_clusters(size, strength, n, design)
        else:
            sizes[rule] = _scaled(size.n, strength)
            powers = power_at(strength * np.sqrt(n / size.n), design, size.target)
        # Only a missing coefficient is an unreachable target: any other gap is a failure.
        failed = np.isnan(strength) & (found["fixed"].isna() | found["coefficient"].notna()).to_numpy()
        rows.append(rule_row(rule, sizes[rule], powers, failed, level))
    table = pd.DataFrame(rows)
    if design.test.name == "median" or any(each.measure == "median_difference" for each in effects):
        warnings += step_warnings(own.control_median, sizes["control_median"])
    warnings += count_warnings(table, replicates, level)
    return SizeUncertainty(size.n, n, size.target, level, replicates, seed, table, sizes, tuple(warnings))


def _control(fit: object, fixed: Mapping[str, object], by: str | None) -> Model:
    if not isinstance(fit, Fit | Observed):
        raise InputError(
            f"fit is a {type(fit).__name__}. Give the result of fit, or Observed patients, to be resampled."
        )
    if isinstance(fit, Fit):
        return arm_of(fit, fixed, by)
    if fixed:
        raise InputError(
            "Observed patients keep their own covariates. Leave out fixed, and choose the pilot's rows."
        )
    fit._require_untreated("resampled")
    return fit if by is None else fit.strata(by)


def _resamples(
    fit: Fit | Observed,
    control: Model,
    replicates: int,
    seed: int,
    fixed: Mapping[str, object],
    by: str | None,
) -> Iterator[Batch]:
    if isinstance(fit, Observed):

        def drawn(index: int) -> Model:
            arm = fit._resampled(np.random.default_rng([seed, index]))
            return arm if by is None else arm.strata(by)

        yield drawn, np.ones(replicates, bool)
        return

    def refitted(models: Model, index: int) -> Model:
        arms, shares = strata_of(jax.tree.map(lambda leaf: np.asarray(leaf[index], float), models))
        for arm, own in zip(arms, strata_of(control)[0], strict=True):
            # What is no part of the pytree, such as the patients' covariates, is the pilot's own.
            vars(arm).update(vars(own) | vars(arm))
        return with_strata(control, list(arms), np.asarray(shares))

    for models, converged in bootstrap_batches(fit, replicates=replicates, seed=seed, fixed=fixed, by=by):
        yield partial(refitted, models), converged


def _in_whole_clusters(
    size: SampleSize, strength: np.ndarray, n: int, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """Sizes, and the powers of `n`. Whole clusters overshoot the target, so their own power is scaled."""
    reached, z, fewest = min(size.power, 0.9999), design.critical_value(design.alpha), design.size_range[0]
    exact = size.n * float((z + normal_quantile(size.target)) / (z + normal_quantile(reached))) ** 2
    if size.n > fewest:  # One step fewer is known to fall short.
        exact = max(exact, size.n - design.step + 1)
    sizes = np.maximum(np.ceil(_scaled(exact, strength) / design.step) * design.step, fewest)
    return sizes, power_at(strength * np.sqrt(n / size.n), design, reached)


def _scaled(size: float, strength: np.ndarray) -> np.ndarray:
    """The patients with whom an effect `strength` times as strong has the expected z that `size` has."""
    vanished = strength <= np.sqrt(size / MAX_PATIENTS)
    return np.where(vanished, np.inf, np.ceil((size / np.where(vanished, 1, strength) ** 2).round(6)))

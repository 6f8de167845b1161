"""Divide & Conquer against the five comparators, each with and without the minimum stay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dahjax.checks.qq import QQCheck, ResampledPilot
from dahjax.checks.totals import average_pmf, dah_log_likelihood
from dahjax.errors import FitError, InputError
from dahjax.fitting.coefficient_tables import Block
from dahjax.fitting.fit import fit as fit_divide_and_conquer
from dahjax.fitting.fit import fit_comparator
from dahjax.fitting.fitted_model import Fit, checked_fit
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_choice import COMPARATOR_PARTS, COMPARATORS, DIVIDE_AND_CONQUER
from dahjax.fitting.parts.part_outcome import min_stays
from dahjax.fitting.selection.select_model import select
from dahjax.runtime.printing import Printable
from dahjax.runtime.threads import in_threads

Key = tuple[str, int | str]
"""A model's name and its minimum stay."""

MODEL_NAMES = {
    DIVIDE_AND_CONQUER: "Divide & Conquer",
    "zero_adjusted_beta_binomial": "Zero-adjusted beta-binomial",
    "zero_adjusted_beta": "Zero-adjusted beta",
    "flipped_log_normal": "Flipped log-normal",
    "flipped_poisson": "Flipped Poisson",
    "flipped_negative_binomial": "Flipped negative binomial",
}
_MEASURES = ["discrepancy", "discrepancy_se", "log_likelihood", "n_parameters", "aic"]
_STYLES = {"discrepancy": ",.1f", "log_likelihood": ",.1f", "n_parameters": ".0f", "aic": ",.1f"}
_PROBABILITIES = 250


def stay_label(min_stay: int | str) -> str:
    if isinstance(min_stay, str):
        return f"minimum stay by {min_stay}"
    return f"{min_stay}-day minimum stay" if min_stay else "no minimum stay"


def model_label(model: str, min_stay: int | str) -> str:
    return f"{MODEL_NAMES[model]}, {stay_label(min_stay)}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """Fits of one pilot, from the smallest discrepancy to the largest, with any that failed last.

    `fits`, `checks` and `locations` are keyed by `(model, min_stay)`, and leave out the fits that failed.
    """

    table: pd.DataFrame
    fits: dict[Key, Fit]
    checks: dict[Key, QQCheck]
    warnings: tuple[str, ...]

    @property
    def locations(self) -> dict[Key, str]:
        """The name of each model's location parameter, on which to calibrate an effect."""
        return {key: f"{_location_part(key[0])}.mu" for key in self.fits}

    def _blocks(self) -> list[Block]:
        shown = self.table.drop(columns=["discrepancy_se", "reason"])
        for name, style in _STYLES.items():
            shown[name] = ["" if pd.isna(value) else format(value, style) for value in shown[name]]
        return [shown, *self.warnings]


def compare(
    pilot: pd.DataFrame,
    *,
    window: int,
    min_stay: int | str = 0,
    terms: str | None = None,
    keep: str = "1",
    penalty: float = 2,
    families: Mapping[str, Sequence[str]] | None = None,
    fit: Fit | None = None,
    replicates: int = 5000,
    seed: int = 0,
) -> Comparison:
    """Fit Divide & Conquer and the comparators to `pilot`, and rank them by integrated discrepancy.

    Each comparator is fitted with `min_stay` and with none: eleven fits, or six if `min_stay` is 0. The
    log-likelihood and AIC are those of the DAH totals, so they compare across models. A fit that does not
    converge, or needs a column that the pilot lacks, is listed as failed.

    Args:
        terms: Covariates from which `select` chooses each model's formulas, such as "treatment + age".
        keep: Terms that this selection keeps in each location parameter.
        penalty: The price of a coefficient in that selection.
        families: Divide & Conquer's candidates, as in `select`: `{"extension": "all"}` tries every family.
        fit: Your own Divide & Conquer fit of this pilot, to use in place of the default or selected one.
        replicates: The number of resamples in each `qq_check`.
    """
    if not isinstance(terms, str | None):
        raise InputError(
            f"terms is {terms!r}. Give one formula for all the models, such as 'treatment + age'."
        )
    if terms is None and families is None and (keep, penalty) != ("1", 2):
        raise InputError("keep and penalty steer a selection, but there are no terms. Give terms as well.")
    if families is not None and fit is not None:
        raise InputError("families chooses a Divide & Conquer fit, but fit gives one. Leave one of them out.")
    has_protocol = fit is not None and "protocol" in checked_fit(fit).parts
    cohort = Cohort.checked(pilot, window, min_stay, allow_short_stays=has_protocol)
    if fit is not None:
        _require_same_pilot(fit, cohort)
    resampled = ResampledPilot(cohort.pilot, cohort.window, replicates, _PROBABILITIES, seed)

    def fitted(model: str, stay: int | str) -> Fit:
        if model == DIVIDE_AND_CONQUER and fit is not None:
            return fit
        candidates = families if model == DIVIDE_AND_CONQUER else None
        if terms is not None or candidates is not None:
            return select(
                pilot,
                window=window,
                min_stay=stay,
                model=model,
                terms=terms or "1",
                families=candidates,
                keep=keep,
                penalty=penalty,
            )
        if model == DIVIDE_AND_CONQUER:
            return fit_divide_and_conquer(pilot, window=window, min_stay=stay)
        return fit_comparator(pilot, model, window=window, min_stay=stay)

    def assess(key: Key) -> _Assessed | str:
        try:
            return _obstacle(cohort, *key) or _Assessed.of(fitted(*key), resampled)
        except FitError as error:
            return str(error)

    # One pass over the models comes first, so that each thread starts on a different program to compile.
    keys: list[Key] = [(model, cohort.min_stay) for model in MODEL_NAMES]
    keys += [(model, 0) for model in COMPARATORS if cohort.min_stay != 0]
    return _ranked(dict(zip(keys, in_threads(assess, keys), strict=True)), cohort.pilot.attrs["notes"])


@dataclass(frozen=True)
class _Assessed:
    fit: Fit
    check: QQCheck
    log_likelihood: float

    @classmethod
    def of(cls, fit: Fit, resampled: ResampledPilot) -> "_Assessed":
        return cls(fit, resampled.check(average_pmf(fit)), dah_log_likelihood(fit))

    @property
    def aic(self) -> float:
        return 2 * self.fit.n_parameters - 2 * self.log_likelihood

    def measures(self) -> list[float]:
        discrepancy = [self.check.discrepancy, self.check.discrepancy_se]
        return [*discrepancy, self.log_likelihood, self.fit.n_parameters, self.aic]


def _location_part(model: str) -> str:
    return "extension" if model == DIVIDE_AND_CONQUER else COMPARATOR_PARTS[model][0]


def _obstacle(cohort: Cohort, model: str, min_stay: int | str) -> str:
    """Why this model cannot describe a pilot that is sound in itself, or nothing."""
    part, pilot = _location_part(model), cohort.pilot
    needed = {"extension": "initial_stay", "away": "died", "home": "dah"}[part]
    if needed not in pilot:
        return f"It needs the column {needed}, which the pilot lacks."
    if part != "extension":
        stay = pilot["initial_stay"] if "initial_stay" in pilot else cohort.window - pilot["dah"]
        if ((stay < min_stays(pilot, min_stay)) & (pilot["dah"] > 0)).any():
            return "It has no protocol part, so it cannot describe stays below the minimum."
    return ""


def _require_same_pilot(fit: Fit, cohort: Cohort) -> None:
    if fit.name != DIVIDE_AND_CONQUER:
        raise InputError(f"fit is a {fit.name} fit. Give a Divide & Conquer fit: compare fits the others.")
    if (fit.window, fit.min_stay) != (cohort.window, cohort.min_stay):
        raise InputError(
            f"fit has window={fit.window} and min_stay={fit.min_stay!r}, but the comparison has "
            f"window={cohort.window} and min_stay={cohort.min_stay!r}. Give both the same."
        )
    if not cohort.has_patients_of(fit._cohort):
        raise InputError("fit was fitted to other patients than the pilot's. Give both the same pilot.")


def _ranked(results: dict[Key, _Assessed | str], notes: Sequence[str]) -> Comparison:
    failed = {key: result for key, result in results.items() if isinstance(result, str)}
    usable = [(key, result) for key, result in results.items() if isinstance(result, _Assessed)]
    ranked = dict(sorted(usable, key=lambda item: (item[1].check.discrepancy, item[1].aic)))
    rows = [[*key, *result.measures(), "ok", ""] for key, result in ranked.items()]
    rows += [[*key, *[np.nan] * len(_MEASURES), "failed", reason] for key, reason in failed.items()]
    table = pd.DataFrame(rows, columns=["model", "min_stay", *_MEASURES, "status", "reason"])
    warnings = [f"{model_label(*key)}: failed. {reason}" for key, reason in failed.items()]
    warnings += [
        f"{model_label(*key)}: some patient's DAH has a chance too small to hold, so the AIC is infinite."
        for key, result in ranked.items()
        if np.isinf(result.log_likelihood)
    ]
    warnings += [
        f"{model_label(*key)}: its random effects give it fitted values for each cluster, which flatter its "
        "discrepancy. Its log-likelihood averages over them, as if patients were independent."
        for key, result in ranked.items()
        if result.fit.random_effects is not None
    ]
    return Comparison(
        table.astype({"n_parameters": "Int64"}),
        {key: result.fit for key, result in ranked.items()},
        {key: result.check for key, result in ranked.items()},
        (*notes, *warnings),
    )

"""A control arm from published summaries, for a trial with no pilot data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from dahjax.controls.summary_targets import HALF_DAY, Margins, Target, checked_targets
from dahjax.distributions.families import Family, family
from dahjax.distributions.links import LOGIT
from dahjax.errors import FitError, InputError
from dahjax.limits import checked_window, whole_number
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.runtime.compiling import cached_jit
from dahjax.runtime.printing import Printable

_STARTS = 4
# These are on the parameters' log and logit scales.
_RANGE = 12.0
_TYPICAL_SPREAD = 2.0
_LARGEST_DETERMINED_ERROR = 0.5
# An error this large in the stay's spread moves a rank test's sample size by about a tenth.
_LARGEST_HARMLESS_ERROR = 0.2
# The standard deviation of an error spread evenly over one day.
_ROUNDING_ERROR = 12**-0.5
Misses = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class SummaryFit(Printable):
    """A `model` built from summaries, and how well they define it.

    `table` has each summary's `target`, the `model`'s value and whether it is `met`. `undetermined` names
    the parameters that the summaries leave free, whose values are assumptions.
    """

    model: DivideAndConquer
    table: pd.DataFrame
    undetermined: tuple[str, ...]
    warnings: tuple[str, ...]

    def _blocks(self) -> list[str | pd.DataFrame]:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.model.parameters.items())
        return [self.table, f"Parameters: {values}", *(f"Warning: {warning}" for warning in self.warnings)]


@dataclass(frozen=True)
class _Template:
    """The model whose parameters are sought. A published mortality is `p_death` itself."""

    window: int
    min_stay: int
    mortality: float | None
    families: dict[str, Family]

    def typical(self) -> dict[str, float]:
        """Where each free parameter starts, and stays if no summary moves it, on its link's scale."""
        values = {} if self.mortality is not None else {"p_death": LOGIT.forward(0.02)}
        days = (self.window - self.min_stay) / 10
        for part, chosen in self.families.items():
            is_share = chosen.links["mu"].name == "logit"
            typical = {
                "mu": LOGIT.forward(0.1) if is_share else np.log(days),
                "sigma": np.log(0.2 if is_share else 1.0),
                "p_zero": LOGIT.forward(0.8 if part == "care" else 0.2),
            }
            values |= {f"{part}.{name}": typical[name] for name in chosen.parameters}
        return values

    def model(self, point: np.ndarray) -> DivideAndConquer:
        values = dict(zip(self.typical(), point, strict=True))
        parts = {
            part: chosen.build(
                **{name: float(link.inverse(values[f"{part}.{name}"])) for name, link in chosen.links.items()}
            )
            for part, chosen in self.families.items()
        }
        p_death = float(LOGIT.inverse(values["p_death"])) if self.mortality is None else self.mortality
        stay, care = parts["extension"], parts.get("care")
        return DivideAndConquer(
            window=self.window, min_stay=self.min_stay, p_death=p_death, extension=stay, care=care
        )

    def margins(self, point: np.ndarray) -> Margins:
        model = self.model(point)
        table = np.asarray(_survivor_table(model))
        days = np.arange(self.window + 1)
        dah = np.bincount(np.maximum(self.window - days[:, None] - days, 0).ravel(), table.ravel())
        dah[0] += model.p_death
        alive = 1 - model.p_death
        return Margins(np.array([alive, model.p_death]), table.sum(1) / alive, table.sum(0) / alive, dah)


@cached_jit()
def _survivor_table(model: DivideAndConquer) -> jax.Array:
    return model._survivor_table()


def from_summaries(
    *,
    window: int,
    min_stay: int = 0,
    mortality: float | None = None,
    stay_quantiles: Mapping[float, float] | None = None,
    mean_stay: float | None = None,
    sd_stay: float | None = None,
    dah_quantiles: Mapping[float, float] | None = None,
    mean_dah: float | None = None,
    sd_dah: float | None = None,
    readmission_rate: float | None = None,
    readmission_days: float | None = None,
    extension: str = "PIG",
    care: str | None = "auto",
) -> SummaryFit:
    """The Divide & Conquer model whose exact distribution comes closest to published summaries.

    All summaries are for the `window`. `mortality` and those of DAH cover all patients, with a death as 0.
    Those of the initial stay, and `readmission_rate` (the share with any later care), cover survivors.
    `readmission_days` is the mean days of care among survivors who had any. Quantiles are
    `{probability: days}`, and each is met by any model with that whole day as its quantile.

    `extension` and `care` are family codes. With `care="auto"` it is "ZABB" where the summaries speak of
    readmission, or of both the stay and DAH, and otherwise there is no care part.

    >>> found = from_summaries(window=30, mortality=0.02, stay_quantiles={0.25: 3, 0.5: 5, 0.75: 9})
    >>> found.table["model"].tolist(), found.undetermined
    ([0.02, 3.0, 5.0, 9.0], ())
    """
    window = checked_window(window)
    min_stay = whole_number("min_stay", min_stay, 0, window - 1)
    summaries = {
        "mortality": mortality,
        "stay_quantiles": stay_quantiles,
        "mean_stay": mean_stay,
        "sd_stay": sd_stay,
        "dah_quantiles": dah_quantiles,
        "mean_dah": mean_dah,
        "sd_dah": sd_dah,
        "readmission_rate": readmission_rate,
        "readmission_days": readmission_days,
    }
    targets = checked_targets(summaries, window, min_stay)
    given = {target.name: target.value for target in targets}
    if given.get("mortality") == 1:
        raise InputError("mortality is 1, which leaves no survivors. Give a proportion, such as 0.01 for 1%.")
    families = {"extension": family(extension)} | _care_family(care, targets, given)
    template = _Template(window, min_stay, given.get("mortality"), families)

    def misses(point: np.ndarray) -> np.ndarray:
        margins = template.margins(point)
        return np.array([target.smooth_value(margins) - target.value for target in targets])

    with jax.enable_x64():
        point = _closest(misses, targets, np.array(list(template.typical().values())))
        errors = _rounding_errors(misses, targets, point)
        margins = template.margins(point)
    table = pd.DataFrame(
        [(t.name, t.value, t.reported_value(margins), t.is_met(margins)) for t in targets],
        columns=["summary", "target", "model", "met"],
    )
    by_name = dict(zip(template.typical(), errors, strict=True))
    undetermined = tuple(name for name, error in by_name.items() if error > _LARGEST_DETERMINED_ERROR)
    model = template.model(point)
    warnings = (*_warnings(model, table, undetermined, targets), *_rough_stay_warnings(by_name))
    return SummaryFit(model, table, undetermined, warnings)


def _care_family(code: str | None, targets: list[Target], given: dict[str, float]) -> dict[str, Family]:
    nobody = given.get("readmission_rate") == 0
    if nobody and "readmission_days" in given:
        raise InputError("readmission_rate is 0, so nobody has readmission_days. Leave one of them out.")
    described = {target.of for target in targets}
    readmitted = "care" in described and not nobody
    if code == "auto":
        code = "ZABB" if readmitted or ({"stay", "dah"} <= described and not nobody) else None
    if code is None and readmitted:
        raise InputError("care is None, but a summary is of readmission. Name a family, or leave it out.")
    return {} if code is None else {"care": family(code)}


def _precisions(targets: list[Target]) -> np.ndarray:
    """How far each published figure typically lies from the exact one."""
    return np.array([_ROUNDING_ERROR if t.statistic == "quantile" else t.tolerance / 3 for t in targets])


def _closest(misses: Misses, targets: list[Target], typical: np.ndarray) -> np.ndarray:
    """Least squares that holds each quantile within its day, and prefers the middle of it."""
    from scipy.optimize import least_squares  # slow to import

    is_quantile = np.array([target.statistic == "quantile" for target in targets])
    precisions, walls = _precisions(targets), np.array([target.tolerance / 10 for target in targets])

    def residuals(point: np.ndarray) -> np.ndarray:
        miss = misses(point)
        outside = np.maximum(np.abs(miss) - 0.95 * HALF_DAY, 0) / walls
        return np.concatenate([miss / precisions, outside[is_quantile], (point - typical) / _TYPICAL_SPREAD])

    # Interpolated quantiles have kinks, and flat stretches where most stays are censored: start often.
    offsets = np.random.default_rng(0).normal(size=(_STARTS - 1, typical.size))
    bounds = (typical - _RANGE, typical + _RANGE)
    results = [least_squares(residuals, start, bounds=bounds) for start in (typical, *(typical + offsets))]
    if not any(result.success for result in results):
        raise FitError(
            "The search for a model did not settle. Check that the summaries agree with each other."
        )
    return min(results, key=lambda result: result.cost).x


def _rounding_errors(misses: Misses, targets: list[Target], point: np.ndarray) -> np.ndarray:
    """Each parameter's standard error from the summaries' rounding alone.

    A direction in the Jacobian's null space has none, and is given the whole range of the search.
    """
    step = 1e-3
    slopes = [
        (misses(point + move) - misses(point - move)) / (2 * step) for move in step * np.eye(point.size)
    ]
    jacobian = np.transpose(slopes) / _precisions(targets)[:, None]
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian + np.eye(point.size) / _RANGE**2)))


def _warnings(
    model: DivideAndConquer, table: pd.DataFrame, undetermined: tuple[str, ...], targets: list[Target]
) -> tuple[str, ...]:
    warnings = []
    if not table["met"].all():
        missed = table[~table["met"]].itertuples()
        listed = ", ".join(f"{row.summary} ({row.model:.3g} for {row.target:g})" for row in missed)
        warnings.append(
            f"The closest model misses {listed}. Check that the summaries describe the same patients and "
            "window, or try another family or minimum stay."
        )
    if undetermined:
        listed = ", ".join(f"{name} (taken as {model.parameters[name]:.3g})" for name in undetermined)
        warnings.append(
            f"The summaries do not determine {listed}. Add summaries, or see how the sample size moves "
            "with other values."
        )
    if model.care is None and any(target.of == "dah" for target in targets):
        warnings.append(
            "The model has no care part, so it counts every day away as part of the initial stay, and an "
            "effect on the extension shortens readmissions too. Add summaries of the stay or of readmission."
        )
    elif model.care is None:
        warnings.append("The model has no care part, so the endpoint covers the initial stay only.")
    return tuple(warnings)


def _rough_stay_warnings(errors: Mapping[str, float]) -> list[str]:
    return [
        f"Rounding in the summaries leaves {name} uncertain by about {error:.0%}, which can move the sample "
        "size by a tenth or more. Add mean_stay and sd_stay, or a high quantile of the stay."
        for name, error in errors.items()
        if name.startswith("extension.") and _LARGEST_HARMLESS_ERROR < error <= _LARGEST_DETERMINED_ERROR
    ]

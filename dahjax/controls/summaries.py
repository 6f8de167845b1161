"""A control arm from published summaries, for a trial with no pilot data."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from dahjax.controls.summary_search import Search
from dahjax.controls.summary_targets import Target, checked_targets
from dahjax.distributions.families import Family, family
from dahjax.errors import InputError
from dahjax.limits import checked_window, whole_number
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.runtime.printing import Printable

# These are on the parameters' log and logit scales.
_LARGEST_DETERMINED_ERROR = 0.5
# An error this large in the stay's spread moves a rank test's sample size by about a tenth.
_LARGEST_HARMLESS_ERROR = 0.2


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
    search = Search(window, min_stay, given.get("mortality"), families, targets)
    point = search.closest()
    margins = search.margins(point)
    table = pd.DataFrame(
        [(t.name, t.value, t.reported_value(margins), t.is_met(margins)) for t in targets],
        columns=["summary", "target", "model", "met"],
    )
    by_name = dict(zip(search.typical, search.rounding_errors(point), strict=True))
    undetermined = tuple(name for name, error in by_name.items() if error > _LARGEST_DETERMINED_ERROR)
    model = search.model(point)
    # No part of the pytree, so any change to the model drops it.
    model._set("_found_by", (search, point))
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

"""Published summaries as targets: their checks, and what a model gives for each."""

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import NamedTuple

import numpy as np

from dahjax.errors import InputError
from dahjax.limits import number_between

# A quantile of q days says only that the interpolated quantile lies within half a day of q.
HALF_DAY = 0.5


class Margins(NamedTuple):
    """The pmfs that the summaries describe. Stay and care are those of survivors."""

    death: np.ndarray
    stay: np.ndarray
    care: np.ndarray
    dah: np.ndarray


class Target(NamedTuple):
    """A `statistic` of the margin named `of`. A model within `tolerance` of its `value` meets it."""

    name: str
    of: str
    statistic: str
    value: float
    tolerance: float
    p: float = np.nan

    def smooth_value(self, margins: Margins) -> float:
        """The model's value, with each day's probability spread over that day for a quantile."""
        pmf = getattr(margins, self.of)
        days = np.arange(pmf.size)
        if self.statistic == "quantile":
            day = int(self.reported_value(margins))
            return day - HALF_DAY + (self.p - pmf[:day].sum()) / pmf[day]
        if self.statistic == "share_above_zero":
            return pmf[1:].sum()
        mean = pmf @ days
        if self.statistic == "mean_above_zero":
            return mean / max(pmf[1:].sum(), np.finfo(float).tiny)
        return mean if self.statistic == "mean" else np.sqrt(pmf @ (days - mean) ** 2)

    def reported_value(self, margins: Margins) -> float:
        """The model's value as a paper would give it, so a quantile is a whole day."""
        if self.statistic != "quantile":
            return self.smooth_value(margins)
        cdf = np.cumsum(getattr(margins, self.of))
        return float(np.searchsorted(cdf, self.p * cdf[-1]))

    def is_met(self, margins: Margins) -> bool:
        allowed = HALF_DAY if self.statistic == "quantile" else self.tolerance
        return bool(abs(self.reported_value(margins) - self.value) <= allowed)


def _number(name: str, value: object, lowest: float, highest: float, what: str) -> float:
    value = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, Real) or isinstance(value, bool) or not lowest <= float(value) <= highest:
        raise InputError(f"{name} is {value!r}. Give {what} from {lowest:g} to {highest:g}.")
    return float(value)


def _share(name: str, value: object, of: str) -> Target:
    return Target(name, of, "share_above_zero", _number(name, value, 0, 1, "a proportion"), 0.005)


def checked_targets(summaries: Mapping[str, object], window: int, min_stay: int) -> list[Target]:
    """A target for each summary that is not None, by the argument names of `from_summaries`."""
    most = window - min_stay
    ranges = {"stay": (min_stay, window), "dah": (0, most), "care": (1, most)}

    def days(name: str, value: object, of: str, statistic: str, p: float = np.nan) -> Target:
        lowest, highest = (0, most / 2) if statistic == "sd" else ranges[of]
        value = _number(name, value, lowest, highest, "days that the window and minimum stay allow,")
        away = window - value if of == "dah" and statistic != "sd" else value
        # Rounding to one decimal, and 1% of the days away from home.
        return Target(name, of, statistic, value, 0.05 + 0.01 * away, p)

    def quantiles(name: str, given: object, of: str) -> list[Target]:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} is {given!r}. Give days by probability, as in {{0.5: 7, 0.75: 11}}.")
        by_p = {number_between(f"A probability in {name}", p, 0, 1): value for p, value in given.items()}
        found = [days(f"{name}[{p:g}]", by_p[p], of, "quantile", p) for p in sorted(by_p)]
        for first, second in pairwise(found):
            if first.value > second.value:
                raise InputError(
                    f"{first.name} is {first.value:g} but {second.name} is only {second.value:g}. "
                    "Give quantiles that do not fall as the probability rises."
                )
        return found

    targets = []
    for name, value in summaries.items():
        if value is None:
            continue
        if name in ("mortality", "readmission_rate"):
            targets.append(_share(name, value, "death" if name == "mortality" else "care"))
        elif name == "readmission_days":
            targets.append(days(name, value, "care", "mean_above_zero"))
        elif name.endswith("_quantiles"):
            targets += quantiles(name, value, name.removesuffix("_quantiles"))
        else:
            statistic, of = name.split("_")
            targets.append(days(name, value, of, statistic))
    if not any(target.of in ("stay", "dah") and target.statistic != "sd" for target in targets):
        raise InputError(
            "Nothing says how long patients stay. Give stay_quantiles, mean_stay, dah_quantiles or mean_dah."
        )
    return targets

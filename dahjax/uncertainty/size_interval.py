"""Bootstrap sizes, summarised as an interval and an assurance, with what a reader must be told."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # loads scipy.special on first use

from dahjax.distributions.tails import normal_cdf, normal_quantile
from dahjax.runtime.printing import Printable
from dahjax.trials.design.design import Design

_PARTS_DF = 3
# A twentieth of the replicates on another step can already set an end of a 95% interval.
_SHARE_ACROSS_A_STEP = 0.05
_FEWEST_IN_A_TAIL = 5


@dataclass(frozen=True, eq=False, repr=False)
class SizeUncertainty(Printable):
    """How far the size `estimate`, which has the `target` power, could move with another pilot.

    `table` has a row for each rule: the interval at `level` and the median of the size, the `assurance` of
    `n` patients, and the replicates that `failed`, whose target was `unreachable` or whose effect
    `vanished`. `sizes` has a row a replicate. A size is NaN for the first two and infinite for the last.
    """

    estimate: int
    n: int
    target: float
    level: float
    replicates: int
    seed: int
    table: pd.DataFrame
    sizes: pd.DataFrame
    warnings: tuple[str, ...]

    def _blocks(self) -> list[str | pd.DataFrame]:
        sizes = {name: self.table[name].map("{:,.0f}".format) for name in ("lower", "median", "upper")}
        return [
            f"{self.estimate:,} patients give {100 * self.target:g}% power if the fit is right. "
            f"{100 * self.level:g}% intervals of that size over {self.replicates:,} bootstrap pilots "
            f"(seed {self.seed}), and the assurance of {self.n:,} patients:",
            self.table.assign(**sizes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def power_at(strength: np.ndarray, design: Design, power: float) -> np.ndarray:
    """The power where E[z] is `strength` times the E[z] that gives `power`. Below 0 it is reversed."""
    if design.test.test.layout == "parts":
        critical = scipy.special.chdtri(_PARTS_DF, design.alpha)
        noncentrality = scipy.special.chndtrinc(critical, _PARTS_DF, 1 - power) * strength**2
        return 1 - scipy.special.chndtr(critical, _PARTS_DF, np.minimum(noncentrality, 1e4))
    z = design.critical_value(design.alpha)
    return normal_cdf((z + normal_quantile(power)) * strength - z)


def rule_row(rule: str, sizes: pd.Series, powers: np.ndarray, failed: np.ndarray, level: float) -> dict:
    """An infinite size counts towards the interval and the assurance. An unknown one does not."""
    known = sizes.notna().to_numpy()
    probabilities = np.round([(1 - level) / 2, 0.5, (1 + level) / 2], 12)
    ends = np.quantile(sizes[known], probabilities, method="inverted_cdf") if known.any() else [np.nan] * 3
    return {
        "rule": rule,
        **dict(zip(("lower", "median", "upper"), ends, strict=True)),
        "assurance": powers[known].mean() if known.any() else np.nan,
        "failed": failed.sum(),
        "unreachable": np.sum(~known & ~failed),
        "vanished": np.isinf(sizes).sum(),
    }


def step_warnings(median: float, medians: pd.Series) -> Iterator[str]:
    """The control median is close to a step if the pilot's sampling error often carries it across."""
    medians = medians.dropna()
    moved = medians[medians != median]
    if len(moved) > _SHARE_ACROSS_A_STEP * len(medians):
        yield (
            f"The control median of {median:g} days is close to a step: it differs in "
            f"{len(moved) / len(medians):.0%} of the bootstrap pilots, most often as {moved.mode()[0]:g}. "
            "A size that rests on medians jumps when the median does. A mean difference or a win "
            "probability has no steps."
        )


def count_warnings(table: pd.DataFrame, replicates: int, level: float) -> Iterator[str]:
    def among(count: int) -> str:
        return f"{count:,} of {replicates:,} bootstrap pilots"

    if failed := table["failed"].max():
        yield f"The refit failed for {among(failed)}, which are left out. Try a simpler model."
    for rule, unreachable, vanished in table[["rule", "unreachable", "vanished"]].to_numpy():
        if unreachable:
            yield (
                f"The target effect is out of reach, or jumped over, in {among(unreachable)}. "
                "The recalibrated interval and assurance describe only the others."
            )
        if vanished:
            yield (
                f"With the {rule} coefficient the effect vanishes or reverses in {among(vanished)}, "
                "so that no size is enough."
            )
    usable = replicates - (table["failed"] + table["unreachable"]).max()
    if round(usable * (1 - level) / 2, 9) < _FEWEST_IN_A_TAIL:
        yield f"Only {usable:,} sizes are behind an interval, so its ends are rough. Give more replicates."

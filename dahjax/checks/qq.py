"""The resampling Q–Q check of a whole fit, on the DAH scale."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dahjax.checks.resampling import Resamples
from dahjax.checks.totals import average_pmf
from dahjax.data.follow_up import weights_of
from dahjax.errors import InputError
from dahjax.fitting.coefficient_tables import Block
from dahjax.fitting.fitted_model import Fit, checked_fit
from dahjax.limits import MAX_REPLICATES, checked_seed, whole_number
from dahjax.runtime.printing import Printable

_MAX_QUANTILES = 25_000_000
_JACKKNIFE_GROUPS = 20
# Where days tie, the envelope has no width, and a mean quantile misses it by a fraction of a day.
_SLACK_DAYS = 0.5
_POOR_SHARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class QQCheck(Printable):
    """A fit's quantiles of DAH beside its pilot's.

    `table` has a row a probability: the mean `observed` and `model` quantiles over the resamples, and the
    `lower` and `upper` ends of the model's 95% envelope. `discrepancy` is the area between that curve and
    the identity line, in days², and `discrepancy_se` its Monte Carlo standard error.
    """

    table: pd.DataFrame
    discrepancy: float
    discrepancy_se: float
    window: int
    patients: int
    replicates: int
    seed: int

    @property
    def outside(self) -> float:
        """The share of observed quantiles that lie more than half a day outside the envelope."""
        table = self.table
        inside = table["observed"].between(table["lower"] - _SLACK_DAYS, table["upper"] + _SLACK_DAYS)
        return float((~inside).mean())

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.outside <= _POOR_SHARE:
            return ()
        return (
            f"The model fits the pilot poorly: {self.outside:.0%} of the pilot's DAH quantiles lie outside "
            "the model's 95% envelope. Try other families or another minimum stay before trusting a size.",
        )

    def _blocks(self) -> list[Block]:
        return [
            f"Q–Q check of {self.patients:,} patients, {self.replicates:,} resamples, seed {self.seed}",
            f"Integrated discrepancy: {self.discrepancy:.1f} days² "
            f"(Monte Carlo standard error {self.discrepancy_se:.2g})",
            f"Quantiles outside the 95% envelope: {self.outside:.0%} of {len(self.table):,}",
            *self.warnings,
        ]


def qq_check(fit: Fit, *, replicates: int = 5000, probabilities: int = 250, seed: int = 0) -> QQCheck:
    """Compare the quantiles of resampled pilots with those of DAH simulated from their covariates.

    Each of `replicates` resamples draws the pilot's patients with replacement. Quantiles are taken at
    `probabilities` equally spaced points in (0, 1).
    """
    pilot = checked_fit(fit)._cohort.pilot
    return ResampledPilot(pilot, fit.window, replicates, probabilities, seed).check(average_pmf(fit))


class ResampledPilot:
    """The resamples of one pilot. All its fits share them, so differences between fits are precise."""

    def __init__(
        self, pilot: pd.DataFrame, window: int, replicates: int, probabilities: int, seed: int
    ) -> None:
        self.replicates = whole_number("replicates", replicates, _JACKKNIFE_GROUPS, MAX_REPLICATES)
        count = whole_number("probabilities", probabilities, 2, 10_000)
        if self.replicates * count > _MAX_QUANTILES:
            raise InputError(
                f"replicates times probabilities is {self.replicates * count:,}. "
                f"Lower one of them, to give at most {_MAX_QUANTILES:,}."
            )
        self.patients, self.seed = len(pilot), checked_seed(seed)
        self.probabilities = np.arange(1, count + 1) / (count + 1)
        self.resamples = Resamples.draw(self.patients, self.probabilities, self.replicates, self.seed)
        self.observed = _means(
            self.resamples.quantiles(np.bincount(pilot["dah"], weights_of(pilot), window + 1))
        )

    def check(self, pmf: np.ndarray) -> QQCheck:
        simulated = self.resamples.quantiles(pmf)
        means = _means(simulated)
        area, *without_a_group = area_from_identity(self.observed, means)
        lower, upper = _envelope(simulated)
        columns = {"observed": self.observed[0], "model": means[0], "lower": lower, "upper": upper}
        table = pd.DataFrame({"probability": self.probabilities} | columns)
        error = float(np.sqrt((_JACKKNIFE_GROUPS - 1) * np.var(without_a_group)))
        return QQCheck(table, float(area), error, len(pmf) - 1, self.patients, self.replicates, self.seed)


def _means(quantiles: np.ndarray) -> np.ndarray:
    """(1 + groups, probabilities): the mean of all replicates, then of all but each group in turn."""
    replicates = quantiles.shape[1]
    edges = np.arange(_JACKKNIFE_GROUPS + 1) * replicates // _JACKKNIFE_GROUPS
    sums = np.add.reduceat(quantiles, edges[:-1], axis=1, dtype=float).T
    total = sums.sum(axis=0)
    return np.vstack([total / replicates, (total - sums) / (replicates - np.diff(edges))[:, None]])


def _envelope(quantiles: np.ndarray) -> np.ndarray:
    """The 2.5% and 97.5% points of each row. A full sort is faster than `np.quantile`'s partition."""
    rank = round(0.025 * (quantiles.shape[1] - 1))
    return np.sort(quantiles, axis=1)[:, [rank, -1 - rank]].T.astype(float)


def area_from_identity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """∫|y − x| dx along the straight segments that join the points on the last axis."""
    left, right = (y - x)[..., :-1], (y - x)[..., 1:]
    span = np.abs(left) + np.abs(right)
    # A segment that crosses the identity line encloses two triangles, less than its trapezium.
    overlap = np.maximum(-left * right, 0) / np.where(span > 0, span, 1)
    return ((span / 2 - overlap) * np.diff(x, axis=-1)).sum(axis=-1)

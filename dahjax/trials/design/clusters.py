"""Trials that randomise hospitals, wards or practices in place of patients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from dahjax.analysis.cluster_means import CLUSTER_TESTS, FEWEST_CLUSTERS, require_cluster_test
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_CLUSTER_PERIODS, MAX_CLUSTER_SIZE, MAX_PERIODS, number_from, whole_number
from dahjax.trials.clusters.jobs import cluster_drift, cluster_outcomes
from dahjax.trials.design.option import Chances, Option
from dahjax.words import joined

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

# With the fewest periods of each.
LAYOUTS = {"parallel": 1, "crossover": 2, "stepped_wedge": 3}


@dataclass(frozen=True, kw_only=True)
class Clusters(Option):
    """Clusters are randomised, and each has `size` other patients in each of `periods`.

    `icc` is the correlation of the days of two patients in one cluster and period. In two periods it is
    `autocorrelation` times that. `size_cv` is the standard deviation of the clusters' sizes over their mean.

    The `layout` is "parallel", "crossover" (the arms alternate; two periods by default) or "stepped_wedge"
    (all start in control, and an equal share crosses at each later period).

    >>> Clusters(size=40, icc=0.03, layout="crossover", autocorrelation=0.7).periods
    2
    """

    size: int
    icc: float
    layout: str = "parallel"
    periods: int | None = None
    autocorrelation: float | None = None
    size_cv: float = 0.0

    _keywords = ("clusters",)
    _costly = True
    _refuses: ClassVar = {
        "interim": "a cluster trial is simulated with one analysis, at its end",
        "accrual": "a cluster trial's periods set how long it lasts",
    }

    def __post_init__(self) -> None:
        if not isinstance(self.layout, str) or self.layout not in LAYOUTS:
            raise InputError(f"The clusters' layout is {self.layout!r}. {suggest(self.layout, LAYOUTS)}")
        if self.periods is None and self.layout == "stepped_wedge":
            raise InputError("A stepped wedge needs periods. Give one more than its number of steps.")
        fewest = LAYOUTS[self.layout]
        periods = fewest if self.periods is None else self.periods
        checked = {
            "size": whole_number("The clusters' size", self.size, 1, MAX_CLUSTER_SIZE),
            "icc": number_from("The clusters' icc", self.icc, 0, 0.9),
            "periods": whole_number(
                f"periods, for the layout {self.layout!r},", periods, fewest, MAX_PERIODS
            ),
            "size_cv": number_from("The clusters' size_cv", self.size_cv, 0, 1.5),
        }
        if self.autocorrelation is not None:
            checked["autocorrelation"] = number_from("The autocorrelation", self.autocorrelation, 0, 1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.size_cv > 2 * (1 - 1 / self.size):
            raise InputError(
                f"Clusters with a mean size of {self.size} cannot have size_cv = {self.size_cv:g}, "
                f"since each has a patient. Give at most {math.floor(200 * (1 - 1 / self.size)) / 100:g}."
            )

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        given = options.get("clusters")
        if given is None or isinstance(given, cls):
            return given
        raise InputError(f"clusters is {given!r}. Give, for example, dahjax.Clusters(size=40, icc=0.03).")

    @property
    def _periods(self) -> int:
        return self.periods or 1

    @property
    def _persistence(self) -> float:
        return 1.0 if self.autocorrelation is None or self.periods == 1 else self.autocorrelation

    @property
    def _patients(self) -> int:
        """Of one cluster, over all periods."""
        return self.size * self._periods

    def _round(self, design: "Design") -> np.ndarray:
        """Whether each is treated, by (cluster, period), for the fewest clusters that fill the layout."""
        periods = np.arange(self._periods)[None]
        if self.layout == "stepped_wedge":
            return (periods >= np.arange(1, self._periods)[:, None]).astype(int)
        if self.layout == "crossover":
            return (periods + np.arange(2)[:, None]) % 2
        ratio = Fraction(design.allocation).limit_denominator(10)
        return np.repeat([0, 1], [ratio.denominator, ratio.numerator])[:, None] + 0 * periods

    def _check(self, design: "Design") -> None:
        require_cluster_test(design.test, "clusters")
        if self.layout != "parallel" and design.ratios != (1,):
            raise InputError(
                f"allocation does not go with clusters in the layout {self.layout!r}: every cluster has both "
                "arms. Leave allocation out."
            )
        if design.step == self._patients:
            raise InputError(
                f"allocation is {design.allocation:g}, which does not divide clusters evenly. "
                "Give a simple ratio, such as 2, 1.5 or 1 / 3."
            )

    def _chances(self, design: "Design", chances: Chances, shares: np.ndarray) -> Chances:
        if len(shares) > 1:
            raise InputError(
                "Strata do not go with clusters: a cluster trial randomises no patient within a stratum. "
                "Give arms without strata, such as fit.model()."
            )
        return chances

    def _step(self, step: int) -> int:
        return self._patients * (self._periods - 1 if self.layout == "stepped_wedge" else step)

    def _size_range(self, design: "Design") -> tuple[int, float]:
        layout = self._round(design)
        # An arm's variance needs two clusters.
        lone = self.layout == "parallel" and min(layout[:, 0].sum(), np.sum(layout[:, 0] == 0)) == 1
        fewest = max(math.ceil(FEWEST_CLUSTERS / len(layout)), 1 + lone)
        return fewest * design.step, MAX_CLUSTER_PERIODS // layout.size * design.step

    def _check_size(self, design: "Design", n: int) -> None:
        (lowest, highest), step = design.size_range, design.step
        highest -= highest % step
        if lowest <= n <= highest and not n % step:
            return
        nearest = sorted({min(max(size, lowest), highest) for size in (n - n % step, n + -n % step)})
        fault = f"does not divide into sets of {step // self._patients} clusters"
        if not lowest <= n <= highest:
            fault = "is too few clusters" if n < lowest else "is more clusters than can be simulated"
        offers = " or ".join(f"{size:,} ({size // self._patients:,} clusters)" for size in nearest)
        raise InputError(f"n is {n:,}, which {fault} of {self._each}. Give n = {offers}.")

    def _drift(self, design: "Design", scenarios: "Scenarios", drifts: np.ndarray) -> np.ndarray:
        return np.array([cluster_drift(self, design, scenarios)])

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        own = [self.size, self.icc, self.layout, self.periods, self._persistence, self.size_cv]
        return [own, *scenarios.chances]

    def _outcomes(self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]) -> "Outcomes":
        return cluster_outcomes(simulation, self, sizes, alphas)

    def _finished(self, simulation: "Simulation", outcomes: "Outcomes") -> "Outcomes":
        cautions = list(outcomes.cautions)
        if self._periods > 1 and self.autocorrelation is None and self.icc:
            cautions.append(
                "No autocorrelation was given, so a cluster's effect is taken to last through all periods. "
                "If it drifts, a crossover or stepped wedge has less power. Try an autocorrelation of 0.8."
            )
        if self.periods == 1 and self.autocorrelation not in (None, 1):
            cautions.append("The clusters have one period, so their autocorrelation changes nothing.")
        counts = (outcomes.sizes // self._patients)[None, None, None]
        return replace(outcomes, extras={"clusters": counts, **outcomes.extras}, cautions=tuple(cautions))

    @property
    def _each(self) -> str:
        patients = f"{self.size:,} patient{'s' * (self.size > 1)}{' on average' * bool(self.size_cv)}"
        return patients + f" in each of {self.periods} periods" * (self._periods > 1)

    def _split(self, design: "Design", n: int) -> str:
        count = math.ceil(n / self._patients)
        treated = round(count * design.shares[1])
        arms = f"{treated:,} per arm" if count == 2 * treated else f"{treated:,} of them treated"
        groups = {
            "parallel": arms,
            "crossover": f"{count // 2:,} starting in each arm",
            "stepped_wedge": f"{count // max(self._periods - 1, 1):,} crossing at each step",
        }
        return f"{count:,} clusters of {self._each}; {groups[self.layout]}"

    def _words(self, design: "Design") -> Mapping[str, str]:
        layout = {
            "parallel": "Clusters stay in the arm to which they are randomised",
            "crossover": "In this crossover, each cluster changes arm at every period, with no carry-over",
            "stepped_wedge": "In this stepped wedge, all clusters start in control and an equal share "
            "crosses to treatment, with its full effect, at each later period",
        }[self.layout]
        assumed = [f"an intracluster correlation of {self.icc:g} in days"]
        if self._periods > 1:
            assumed.append(f"a cluster autocorrelation of {self._persistence:g} between any two periods")
        if self.size_cv:
            assumed.append(f"cluster sizes with a coefficient of variation of {self.size_cv:g}")
        means = f"cluster{'-period' * (self._periods > 1)} means of {CLUSTER_TESTS[design.test.name]}"
        words = {
            "randomised": "Clusters",
            "analysis": f"t test of {means}",
            "allowing": f"clustering (icc {self.icc:g})",
            "Clusters": f"{layout}. Each has {self._each}. The size assumes {joined(assumed)}. The {means} "
            f"are compared by weighted least squares{' with period effects' * (self._periods > 1)}, with "
            "variances estimated from the trial, a cluster-robust standard error, and t on two degrees of "
            "freedom fewer than there are clusters.",
        }
        orders = {
            "crossover": "1:1 to the arm in which they start",
            "stepped_wedge": "equally among the steps",
        }
        return words | ({"allocation": orders[self.layout]} if self.layout in orders else {})

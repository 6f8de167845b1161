"""A trial's design: its test, its arms' sizes, and the options that it carries without naming them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import permutations
from math import lcm
from typing import TypedDict

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from dahjax.analysis.histogram import Histogram
from dahjax.analysis.registry import TESTS, ResolvedTest, UserTest, resolve_test
from dahjax.distributions.tails import normal_quantile
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_PATIENTS, as_list, number_between
from dahjax.trials.design.accrual import Accrual
from dahjax.trials.design.adjustment import Adjustment
from dahjax.trials.design.categories import joint_to_parts
from dahjax.trials.design.clusters import Clusters
from dahjax.trials.design.dropout import DropoutOption, Losses
from dahjax.trials.design.interim.looks import Interim
from dahjax.trials.design.option import Chances, Option
from dahjax.trials.design.own_analysis import OwnAnalysis
from dahjax.trials.design.phrasing import phrases_of, split_of
from dahjax.trials.design.switching import Switching
from dahjax.trials.design.treatments import Treatments

# In the order in which they act.
OPTIONS: tuple[type[Option], ...] = (
    Switching,
    Losses,
    Interim,
    Treatments,
    Accrual,
    Adjustment,
    Clusters,
    OwnAnalysis,
)


class OptionsBesidesAlpha(TypedDict, total=False):
    test: str | UserTest
    alternative: str
    margin: float | None
    death_worst: bool
    allocation: float | Sequence[float]
    dropout: DropoutOption
    switching: float | Mapping[str, float] | None
    interim: Interim | None
    adjust: str | None
    clusters: Clusters | None
    multiplicity: str | None
    power_kind: str | None
    accrual: float | Sequence[float] | Mapping[float, float] | None


class DesignOptions(OptionsBesidesAlpha, total=False):
    alpha: float


@dataclass(frozen=True)
class Statistic:
    """A test on cumulative counts by (..., stratum, category), turned so that the alternative is above 0."""

    test: ResolvedTest

    def __call__(self, control: Array, treated: Array) -> Array:
        z = self.test(self._histogram(control), self._histogram(treated))
        return -z if self.test.settings.alternative == "less" else z

    def _histogram(self, cumulative: Array) -> Histogram:
        if self.test.test.layout == "strata":
            return Histogram(cumulative)
        whole = Histogram(cumulative[..., 0, :] if cumulative.shape[-2] == 1 else cumulative.sum(-2))
        return (
            Histogram.from_counts(joint_to_parts(whole.counts)) if self.test.test.layout == "parts" else whole
        )


@dataclass(frozen=True)
class Design:
    test: ResolvedTest
    alpha: float
    ratios: tuple[float, ...]  # each treatment's patients for one control
    options: tuple[Option, ...]
    keywords: Mapping[str, object] = field(compare=False)

    @classmethod
    def checked(cls, treatments: Sequence[str] | None = None, /, **keywords: object) -> "Design":
        """`treatments` are the names of the treated arms, once they are known."""
        for name in keywords.keys() - DesignOptions.__annotations__.keys():
            raise InputError(f"There is no option {name!r}. {suggest(name, DesignOptions.__annotations__)}")
        hypothesis = {
            name: keywords[name] for name in ("alternative", "margin", "death_worst") if name in keywords
        }
        test = resolve_test(keywords.get("test", "mann_whitney"), **hypothesis)  # type: ignore[arg-type]
        ratios = _checked_ratios(keywords.get("allocation", 1), treatments)
        read = (kind._read({**keywords, "treatments": treatments}) for kind in OPTIONS)
        options = tuple(option for option in read if option is not None)
        design = cls(test, checked_alpha(keywords.get("alpha", 0.05)), ratios, options, keywords)
        for option, other in permutations(options, 2):
            if reason := option._refuses.get(other._keywords[0]):
                raise InputError(f"{option._name} does not go with {other._name}: {reason}. Leave one out.")
        for option in options:
            option._check(design)
        return design

    @property
    def interim(self) -> Interim | None:
        return next((option for option in self.options if isinstance(option, Interim)), None)

    @property
    def allocation(self) -> float:
        """Of the first treatment."""
        return self.ratios[0]

    @property
    def shares(self) -> np.ndarray:
        """Of the patients: the control arm's, then each treatment's."""
        return np.array([1, *self.ratios]) / (1 + sum(self.ratios))

    @property
    def two_sided(self) -> bool:
        return self.test.settings.alternative == "two-sided"

    @property
    def built_in(self) -> bool:
        return self.test.test in TESTS.values()

    @property
    def cells(self) -> str:
        if self.test.test.layout == "parts":
            return "joint"
        return "death_worst" if self.test.settings.death_worst else "dah"

    @property
    def step(self) -> int:
        """The smallest total that splits exactly: 2 for equal arms, 3 for two to one."""
        ratios = [Fraction(ratio).limit_denominator(10) for ratio in self.ratios]
        total = int(lcm(*(ratio.denominator for ratio in ratios)) * (1 + sum(ratios)))
        exact = np.allclose(np.array(ratios, float), self.ratios, rtol=0, atol=1e-9) and total <= 20 * len(
            ratios
        )
        return reduce(lambda step, option: option._step(step), self.options, total if exact else 1)

    @property
    def size_range(self) -> tuple[int, int]:
        lowest, highest = zip(
            (2, MAX_PATIENTS), *(option._size_range(self) for option in self.options), strict=True
        )
        return int(max(lowest)), int(min(highest))

    @property
    def fractions(self) -> tuple[float, ...]:
        """Each look's share of the planned patients."""
        return self.interim._fractions() if self.interim else (1.0,)

    @property
    def phrases(self) -> dict[str, str]:
        """Parts of sentences under small names, and whole sentences under topics with a capital.

        The parts are "verb", "power", "type1_error", "randomised", "allocation" and "test" and, empty where
        they do not apply, "margin", "allowing" (for what) and "adapting" (how the size may change).
        """
        return phrases_of(self)

    def split(self, n: int, *, brief: bool = True) -> str:
        """How `n` patients are divided, such as "120 per arm"."""
        return split_of(self, n, brief)

    def chances(self, control: np.ndarray, treated: np.ndarray, shares: np.ndarray) -> Chances:
        """What becomes of patients who, before any option acts, have these chances."""
        everyone = np.ones((1, 1, 1, 1))
        start = Chances(control, treated, everyone, everyone)
        return reduce(lambda chances, option: option._chances(self, chances, shares), self.options, start)

    def critical_value(self, alpha: float) -> float:
        return float(-normal_quantile(alpha / (1 + self.two_sided)))

    def look_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """(size, look)"""
        return np.floor(sizes[:, None] * np.array(self.fractions)[None, :] + 0.5).astype(np.int64)

    def arm_sizes(self, n: ArrayLike) -> np.ndarray:
        """Control, then each treatment, on a new first axis."""
        n = np.asarray(n)
        if len(self.ratios) > 1:
            return np.moveaxis(quotas(n, self.shares), -1, 0)
        control = np.floor(n / (1 + self.allocation) + 0.5 - 1e-9).astype(np.int64)
        return np.stack([control, n - control])


def checked_alpha(alpha: object) -> float:
    return number_between("alpha", alpha, 0, 1)


def _checked_ratios(allocation: object, treatments: Sequence[str] | None) -> tuple[float, ...]:
    ratios = tuple(
        number_between("allocation", each, 0.001, 1000) for each in as_list("allocation", allocation)
    )
    if treatments is None or len(ratios) == len(treatments):
        return ratios
    if len(ratios) > 1:
        raise InputError(
            f"allocation has {len(ratios)} values and there is one for each treated arm: {len(treatments)}. "
            "Give each one's patients for one control, or one number for all."
        )
    return ratios * len(treatments)


def quotas(patients: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`patients` divided among strata on a new last axis, by Webster's rule: no quota falls as they rise."""
    total = patients.reshape(-1, 1)
    counts = np.floor(np.maximum(total - len(shares), 0) * shares[None, :]).astype(np.int64)
    while (short := np.flatnonzero(counts.sum(1) < total[:, 0])).size:
        counts[short, np.argmax(shares[None, :] / (counts[short] + 0.5), axis=1)] += 1
    return counts.reshape(*patients.shape, len(shares))

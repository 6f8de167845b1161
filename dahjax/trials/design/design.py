"""A trial's design: its test, its arms' sizes, who drops out and when it looks."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from dahjax.analysis.histogram import Histogram
from dahjax.analysis.registry import TESTS, ResolvedTest, UserTest, resolve_test
from dahjax.errors import InputError, suggest
from dahjax.limits import number_between
from dahjax.trials.design.boundaries import spending_boundaries
from dahjax.trials.design.categories import days_of, joint_to_parts
from dahjax.trials.design.dropout import DropoutOption, Loss, chance_of_loss, checked_dropout
from dahjax.trials.design.looks import GroupSequential, Reestimation


class OptionsBesidesAlpha(TypedDict, total=False):
    test: str | UserTest
    alternative: str
    margin: float | None
    death_worst: bool
    allocation: float
    dropout: DropoutOption
    interim: GroupSequential | Reestimation | None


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
    allocation: float
    dropout: tuple[Loss, Loss]
    interim: GroupSequential | Reestimation | None

    @classmethod
    def checked(cls, **options: Any) -> "Design":
        for name in options.keys() - DesignOptions.__annotations__.keys():
            raise InputError(f"There is no option {name!r}. {suggest(name, DesignOptions.__annotations__)}")
        hypothesis = {
            name: options[name] for name in ("alternative", "margin", "death_worst") if name in options
        }
        test, interim = (
            resolve_test(options.get("test", "mann_whitney"), **hypothesis),
            options.get("interim"),
        )
        if not isinstance(interim, GroupSequential | Reestimation | None):
            raise InputError(f"interim is {interim!r}. Give a GroupSequential or a Reestimation.")
        if interim is not None and test.test.layout == "parts":
            raise InputError("The test 'parts' has no single direction to look in. Leave out interim.")
        if (
            isinstance(interim, GroupSequential)
            and interim.futility is not None
            and not test.test.directional
        ):
            raise InputError(
                f"The two-sided p-value of {test.name} cannot tell benefit from harm, which futility needs. "
                "Return a one-sided p-value and give alternative='greater', or leave out futility."
            )
        alpha = checked_alpha(options.get("alpha", 0.05))
        allocation = number_between("allocation", options.get("allocation", 1), 0.001, 1000)
        return cls(test, alpha, allocation, checked_dropout(options.get("dropout")), interim)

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
        ratio = Fraction(self.allocation).limit_denominator(10)
        total = ratio.numerator + ratio.denominator
        return total if abs(ratio - self.allocation) < 1e-9 and total <= 20 else 1

    @property
    def fractions(self) -> tuple[float, ...]:
        """Each look's share of the planned patients."""
        if isinstance(self.interim, Reestimation):
            return (self.interim.fraction, 1.0)
        return self.interim._fractions() if self.interim else (1.0,)

    def critical_value(self, alpha: float) -> float:
        return float(-ndtri(alpha / (1 + self.two_sided)))

    def boundaries(self, alpha: float) -> np.ndarray:
        if not isinstance(self.interim, GroupSequential):
            return np.array([self.critical_value(alpha)])
        sides, spending = 1 + self.two_sided, self.interim.spending
        return spending_boundaries(self.fractions, alpha=alpha, spending=spending, sides=sides)

    def arm_sizes(self, n: Any) -> np.ndarray:
        """Control, then treated, on a new first axis."""
        control = np.floor(np.asarray(n) / (1 + self.allocation) + 0.5 - 1e-9).astype(np.int64)
        return np.stack([control, n - control])

    def kept(self, control: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's chance of being analysed, by category. `control` is by (stratum, category)."""
        days = days_of(self.cells, control.shape[-1])
        whole = np.asarray(shares) @ control
        first, second = (1 - chance_of_loss(loss, days, whole) for loss in self.dropout)
        return first, second

    def drift_of(self, control: Any, treated: Any, shares: Any) -> Array:
        """E[z] / √(patients enrolled) in a very large trial, from the chances after dropout."""
        # A user's test gives a p-value, which would underflow in a huge trial.
        n = 1e7 if self.built_in else 1e3
        sizes = np.array([1, self.allocation]) * n / (1 + self.allocation)
        return _expected_z(Statistic(self.test), control, treated, shares, sizes) / n**0.5

    def test_program(self, chances: np.ndarray, shares: np.ndarray) -> str:
        """What the test computes, as text. Call it in float64."""
        return _expected_z.lower(Statistic(self.test), chances, chances, shares, np.ones(2)).as_text()


@partial(jax.jit, static_argnums=0)
def _expected_z(statistic: Statistic, control: Array, treated: Array, shares: Array, sizes: Array) -> Array:
    arms = zip((control, treated), sizes, strict=True)
    return statistic(*(jnp.cumsum(chances, axis=-1) * shares[:, None] * size for chances, size in arms))


def checked_alpha(alpha: Any) -> float:
    return number_between("alpha", alpha, 0, 1)


def quotas(patients: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`patients` divided among strata on a new last axis, by Webster's rule: no quota falls as they rise."""
    total = patients.reshape(-1, 1)
    counts = np.floor(np.maximum(total - len(shares), 0) * shares[None, :]).astype(np.int64)
    while (short := np.flatnonzero(counts.sum(1) < total[:, 0])).size:
        counts[short, np.argmax(shares[None, :] / (counts[short] + 0.5), axis=1)] += 1
    return counts.reshape(*patients.shape, len(shares))

"""Interim looks, and those at which a trial may stop by a spending function."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from dahjax.errors import InputError
from dahjax.limits import as_list, number_between, whole_number
from dahjax.trials.design.interim.boundaries import spending_boundaries
from dahjax.trials.design.option import Option
from dahjax.trials.engine.blocks import Bounds
from dahjax.trials.engine.checkpoint import fingerprint
from dahjax.words import joined, level

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.scenarios import Scenarios

_MOST_LOOKS = 20
_SPENDING = {"obrien_fleming": "O'Brien–Fleming", "pocock": "Pocock"}


class Interim(Option):
    """The rule of a trial's analyses. This one has only the final analysis."""

    _keywords = ("interim",)
    # A blinded look tests nothing, and sets the trial's size.
    _blinded: ClassVar[bool] = False

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> "Interim | None":
        interim = options.get("interim")
        if not isinstance(interim, Interim | None):
            raise InputError(f"interim is {interim!r}. Give a GroupSequential, a Bayesian or a Reestimation.")
        return interim

    def _check(self, design: "Design") -> None:
        if design.test.test.layout == "parts":
            raise InputError("The test 'parts' has no single direction to look in. Leave out interim.")
        if np.isfinite(self._futility()).any() and not design.test.test.directional:
            raise InputError(
                f"The two-sided p-value of {design.test.name} cannot tell benefit from harm, which futility "
                "needs. Return a one-sided p-value and give alternative='greater', or leave out futility."
            )

    def _fractions(self) -> tuple[float, ...]:
        return (1.0,)

    def _efficacy(self, design: "Design", alpha: float) -> np.ndarray:
        """The z to exceed at each look."""
        return np.array([design.critical_value(alpha)])

    def _futility(self) -> list[float]:
        """The z at or below which to stop, for each interim look."""
        return []

    def _bounds(
        self, design: "Design", scenarios: "Scenarios", look_sizes: np.ndarray, alpha: float
    ) -> Bounds:
        """By (control arm, size, scenario, look), or 1s. The final look has no futility."""
        efficacy = self._efficacy(design, alpha)[None, None, None]
        futility = np.array([*self._futility(), -np.inf])[None, None, None]
        return Bounds(efficacy, futility, np.zeros_like(efficacy))

    def _rule(self, design: "Design", scenarios: "Scenarios") -> str:
        """What a checkpoint must know of it."""
        return fingerprint(None)


class StoppingLooks(Interim):
    """What the rules that stop at set looks share."""

    looks: int | Sequence[float]

    def _keep_list(self, name: str, lowest: float, highest: float) -> None:
        if np.iterable(given := getattr(self, name)) and not isinstance(given, str):
            values = (number_between(name, value, lowest, highest) for value in as_list(name, given))
            object.__setattr__(self, name, tuple(values))

    def _check_looks(self) -> None:
        self._keep_list("looks", 0, math.inf)
        if isinstance(self.looks, tuple):
            whole_number("The number of looks", len(self.looks), 1, _MOST_LOOKS)
        spending_boundaries(self._fractions())
        if abs(self._fractions()[-1] - 1) > 1e-9:
            raise InputError(f"looks is {self.looks!r}. End with 1, the final analysis.")

    def _fractions(self) -> tuple[float, ...]:
        if isinstance(self.looks, tuple):
            return self.looks
        looks = whole_number("looks", self.looks, 1, _MOST_LOOKS)
        return tuple(look / looks for look in range(1, looks + 1))

    def _by_look(self, name: str, lowest: float, highest: float, *, final: bool = False) -> list[float]:
        """The field `name` for each interim look, and with `final` for the last one too."""
        given, count = getattr(self, name), len(self._fractions()) - (not final)
        values = given if isinstance(given, tuple) else (given,) * count
        if len(values) != count:
            each = "a look" if final else "an interim look"
            raise InputError(f"{name} has {len(values)} values. Give {count}: one {each}.")
        return [number_between(name, value, lowest, highest) for value in values]

    def _phrases(self, rule: str) -> Mapping[str, str]:
        if isinstance(self.looks, tuple):
            when = f"analyses after {joined([level(look) for look in self.looks])} of the patients"
        else:
            when = f"{self.looks} equally spaced analyses"
        return {
            "verb": "Enrol up to",
            "adapting": "early stopping",
            "Interim": f"There will be {when}, {rule}.",
        }


@dataclass(frozen=True, kw_only=True)
class GroupSequential(StoppingLooks):
    """Looks at which the trial may stop, with the type I error spent by `spending`.

    `looks` is a number of equally spaced analyses, the last included, or their shares of the patients.
    The trial also stops if z is at or below `futility`: one number, or one for each interim look. That z
    counts towards more days, or fewer with `alternative="less"`. The rule is non-binding: the boundaries
    hold their size if it is ignored. With `spending="none"` the interim looks are for futility alone.
    """

    looks: int | Sequence[float] = 3
    spending: str = "obrien_fleming"
    futility: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        self._check_looks()
        self._keep_list("futility", -40, 40)
        if self.spending != "none":
            spending_boundaries(self._fractions(), spending=self.spending)
        if not np.isfinite(self._futility()).any() and self.spending == "none":
            raise InputError(
                "With spending='none' the looks are for futility alone. Give futility, such as 0."
            )

    def _efficacy(self, design: "Design", alpha: float) -> np.ndarray:
        if self.spending == "none":
            return np.append([np.inf] * (len(self._fractions()) - 1), design.critical_value(alpha))
        sides = 1 + design.two_sided
        return spending_boundaries(self._fractions(), alpha=alpha, spending=self.spending, sides=sides)

    def _futility(self) -> list[float]:
        if self.futility is None:
            return [-np.inf] * (len(self._fractions()) - 1)
        return self._by_look("futility", -40, 40)

    def _rule(self, design: "Design", scenarios: "Scenarios") -> str:
        return fingerprint([self.spending, self._futility()])

    def _words(self, design: "Design") -> Mapping[str, str]:
        rules = ["no early stop for benefit"]
        if self.spending != "none":
            rules = [f"{_SPENDING[self.spending]}-type alpha spending"]
        if self.futility is not None:
            bounds = joined([f"{z:g}" for z in as_list("futility", self.futility)])
            rules.append(f"a non-binding stop for futility at a z of at most {bounds}")
        return self._phrases(f"with {joined(rules)}")

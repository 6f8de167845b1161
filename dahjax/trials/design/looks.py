"""What a trial does at its interim looks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dahjax.errors import InputError
from dahjax.limits import MAX_PATIENTS, as_list, number_between, whole_number
from dahjax.trials.design.boundaries import spending_boundaries

_MOST_LOOKS = 20


@dataclass(frozen=True, kw_only=True)
class GroupSequential:
    """Looks at which the trial may stop, with the type I error spent by `spending`.

    `looks` is a number of equally spaced analyses, the last included, or their shares of the patients.
    The trial also stops if z is at or below `futility`: one number, or one for each interim look. That z
    counts towards more days, or fewer with `alternative="less"`. The rule is non-binding: the boundaries
    hold their size if it is ignored.
    """

    looks: int | Sequence[float] = 3
    spending: str = "obrien_fleming"
    futility: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name, lowest, highest in (("looks", 0, math.inf), ("futility", -40, 40)):
            if np.iterable(given := getattr(self, name)) and not isinstance(given, str):
                values = (number_between(name, value, lowest, highest) for value in as_list(name, given))
                object.__setattr__(self, name, tuple(values))
        if isinstance(self.looks, tuple):
            whole_number("The number of looks", len(self.looks), 1, _MOST_LOOKS)
        spending_boundaries(self._fractions(), spending=self.spending)
        if abs(self._fractions()[-1] - 1) > 1e-9:
            raise InputError(f"looks is {self.looks!r}. End with 1, the final analysis.")
        self._futility()

    def _fractions(self) -> tuple[float, ...]:
        if isinstance(self.looks, tuple):
            return self.looks
        looks = whole_number("looks", self.looks, 1, _MOST_LOOKS)
        return tuple(look / looks for look in range(1, looks + 1))

    def _futility(self) -> list[float]:
        """For each interim look."""
        interims = len(self._fractions()) - 1
        if self.futility is None:
            return [-np.inf] * interims
        bounds = self.futility if isinstance(self.futility, tuple) else (self.futility,) * interims
        if len(bounds) != interims:
            raise InputError(f"futility has {len(bounds)} values. Give {interims}: one an interim look.")
        return [number_between("futility", bound, -40, 40) for bound in bounds]


@dataclass(frozen=True, kw_only=True)
class Reestimation:
    """A blinded look after `fraction` of the planned patients, which sets the final size for `power`.

    The size stays between `min_n` (by default the planned size) and `max_n`. The look holds the planned
    effect fixed, as days gained at each level of outcome, and learns the rest from both arms pooled.
    `planned` is the (control, treated) pair that the protocol assumed, if the simulated arms differ from it.
    """

    max_n: int
    min_n: int | None = None
    fraction: float = 0.5
    power: float = 0.9
    planned: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)
        keep("max_n", whole_number("max_n", self.max_n, 2, MAX_PATIENTS))
        if self.min_n is not None:
            keep("min_n", whole_number("min_n", self.min_n, 2, self.max_n))
        keep("fraction", number_between("fraction", self.fraction, 0, 1))
        keep("power", number_between("power", self.power, 0.5 - 1e-9, 1))
        if self.planned is not None:
            if not isinstance(self.planned, tuple | list) or len(self.planned) != 2:
                raise InputError("planned must be a pair of models. Give (control, treated).")
            keep("planned", tuple(self.planned))

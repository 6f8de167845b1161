"""How an arm responds to coefficients on its stay, deaths, readmissions, odds or own parameters."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from dahjax.controls.observed import Observed
from dahjax.controls.stay_ratio import StayRatio, home_days
from dahjax.controls.tabulated import Tabulated
from dahjax.distributions.links import LOGIT
from dahjax.effects.kinds import has_parts, knows_deaths, members_of, pooled_cells
from dahjax.effects.model_parts import RAREST, ModelParts, WithStay
from dahjax.effects.odds import OddsShifted, cells_with_odds
from dahjax.errors import InputError
from dahjax.models.base import Model, PmfAlong
from dahjax.models.batching import in_float64
from dahjax.models.strata import Strata, strata_of

# A coefficient is the log of the stay ratio or of the odds ratio, or a shift on the logit scale.
PARTS = ("stay", "mortality", "readmission", "odds")
Coefficients = Mapping[str, float]


class Course(NamedTuple):
    """The chances of dying and of surviving with each number of days, and survivors' stays and care.

    `stay` and `readmitted` are sums over the survivors, as shares of all patients, or NaN if unknown.
    """

    cells: np.ndarray
    stay: float = np.nan
    readmitted: float = np.nan

    @classmethod
    def of(cls, dead: np.ndarray, survivors: np.ndarray, has_stay: bool, has_care: bool) -> "Course":
        stay = survivors.sum(1) @ np.arange(len(survivors)) if has_stay else np.nan
        return cls(
            np.stack([dead, home_days(survivors)]), stay, survivors[:, 1:].sum() if has_care else np.nan
        )

    def among_survivors(self, total: float) -> float:
        return float(total / max(self.cells[1].sum(), RAREST))


class _Whole:
    """An arm of which only the pmf is known."""

    parts: tuple[str, ...] = ("odds",)

    def __init__(self, arm: Model) -> None:
        self.arm = arm

    def mortality(self, shift: float) -> float:
        return np.nan

    def course(self, stay: float, mortality: float, readmission: float) -> Course:
        return Course(pooled_cells(self.treated(stay, mortality, readmission)))

    def treated(self, stay: float, mortality: float, readmission: float) -> Model:
        return self.arm


class _OfModel(_Whole):
    def __init__(self, arm: Model, members: WithStay) -> None:
        self.arm, self.tables = arm, ModelParts(arm, members)
        self.parts = tuple(part for part in PARTS if part != "readmission" or self.tables.has_care)

    def mortality(self, shift: float) -> float:
        return float(np.sum(self.tables.shares * self.tables.deaths(shift)))

    def course(self, stay: float, mortality: float, readmission: float) -> Course:
        survivors = self.tables.survivors(stay, mortality, readmission)
        dead = self.mortality(mortality) * np.eye(1, len(survivors))[0]
        return Course.of(dead, survivors, has_parts(self.arm), self.tables.has_care)

    def treated(self, stay: float, mortality: float, readmission: float) -> Model:
        return self.tables.treated(stay, mortality, readmission)


class _OfTable(_Whole):
    arm: Tabulated

    def __init__(self, arm: Tabulated) -> None:
        self.arm, self.has_care = arm, isinstance(arm, Observed) and arm._has_care
        self.parts = tuple(part for part in PARTS if part != "readmission" or self.has_care)

    @cached_property
    def _days_away(self) -> StayRatio:
        """The fewest days away that any survivor has are taken as the minimum stay."""
        away = np.arange(self.arm.window + 1)
        floor = int(np.argmax(self.arm._alive_days[::-1] > 0))
        return StayRatio(np.maximum(away - floor, 0), floor, self.arm.window)

    def mortality(self, shift: float) -> float:
        death = float(self.arm.p_death or 0)
        return LOGIT.shift(max(death, RAREST), shift) if shift else death

    def course(self, stay: float, mortality: float, readmission: float) -> Course:
        arm = self.treated(stay, mortality, readmission)
        cells = arm._cells()
        if not isinstance(arm, Observed) or arm._survivors is None:
            return Course(cells)
        return Course.of(cells[0], cells[1].sum() * arm._survivors, True, self.has_care)

    def treated(self, stay: float, mortality: float, readmission: float) -> Tabulated:
        arm = self.arm
        if isinstance(arm, OddsShifted):
            arm = Tabulated(arm._cells().sum(0), p_death=arm._cells()[0])
        if isinstance(arm, Observed):
            arm = arm._treated(stay, readmission) if stay or readmission else arm
        elif stay:
            arm = arm._with(_alive_days=(arm._alive_days[::-1] @ self._days_away.chances(stay))[::-1].copy())
        return arm._with(p_death=self.mortality(mortality))


def _stratum(arm: Model) -> _Whole:
    members = members_of(arm)
    if isinstance(members, WithStay):
        return _OfModel(arm, members)
    return _OfTable(arm) if isinstance(arm, Tabulated) and knows_deaths(arm) else _Whole(arm)


class Responses:
    """What `control` becomes under any coefficients. The work that they do not change is done once.

    An odds ratio comes last. Beside a coefficient on mortality it is that of the survivors alone.
    """

    def __init__(self, control: Model) -> None:
        self.control = control
        self._ways: dict[str, list[PmfAlong]] = {}
        self._arms, shares = strata_of(control)
        self._shares = np.asarray(shares, float) / np.sum(np.asarray(shares, float))

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Responses, (self.control,)

    @cached_property
    def _strata(self) -> list[_Whole]:
        return [_stratum(arm) for arm in self._arms]

    @cached_property
    def _own_cells(self) -> np.ndarray:
        return np.stack([pooled_cells(arm) for arm in self._arms])

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(part for part in PARTS if all(part in stratum.parts for stratum in self._strata))

    def require(self, part: str) -> None:
        if part in self.parts:
            return
        if "mortality" not in self.parts:
            cause = "does not tell deaths from other zeros (for Tabulated, give p_death, even if it is 0)"
        else:
            cause = "has no later care apart from the initial stay"
        raise InputError(
            f"The control arm {cause}, so no effect can act on its {part}. State the effect on "
            f"{' or '.join(map(repr, self.parts))}."
        )

    def shifted(self, coefficients: Coefficients) -> "Responses":
        """With the coefficients of the model's own parameters applied."""
        own = {name: value for name, value in coefficients.items() if name not in PARTS}
        return Responses(self.control.shift(own)) if own else self

    def mortality(self, shift: float) -> float:
        return float(self._shares @ [stratum.mortality(shift) for stratum in self._strata])

    def _courses(self, coefficients: Coefficients) -> list[Course]:
        return [stratum.course(*_clinical(coefficients)) for stratum in self._strata]

    def _cells(self, coefficients: Coefficients) -> np.ndarray:
        """By stratum, before any odds ratio."""
        if not coefficients.keys() & PARTS[:3]:
            return self._own_cells
        return np.stack([course.cells for course in self._courses(coefficients)])

    def _pooled(self, cells: np.ndarray, coefficients: Coefficients) -> np.ndarray:
        whole = np.tensordot(self._shares, cells, 1)
        odds = coefficients.get("odds")
        return cells_with_odds(whole, odds, "mortality" in coefficients) if odds else whole

    def _along(self, name: str) -> list[PmfAlong]:
        """The quick way to each stratum's pmf along one of its parameters, or none."""
        if name not in self._ways:
            ways = [in_float64(arm)._pooled_along(arm._known(name)) for arm in self._arms]
            self._ways[name] = list(filter(None, ways)) if all(ways) else []
        return self._ways[name]

    def _quick_pmfs(self, coefficients: Coefficients) -> np.ndarray | None:
        """By stratum, if one parameter moves and there is a quick way along it."""
        if len(coefficients) != 1 or coefficients.keys() & PARTS:
            return None
        ((name, value),) = coefficients.items()
        with jax.enable_x64():
            return np.stack([pmf(value) for pmf in ways]) if (ways := self._along(name)) else None

    def pmf(self, coefficients: Coefficients) -> np.ndarray:
        if (pmfs := self._quick_pmfs(coefficients)) is not None:
            return self._shares @ pmfs
        if coefficients and not coefficients.keys() & PARTS:
            with jax.enable_x64():
                return self._shares @ [in_float64(arm.shift(coefficients)).pmf() for arm in self._arms]
        return self._pooled(self.shifted(coefficients)._cells(coefficients), coefficients).sum(0)

    def stratum_pmfs(self, coefficients: Coefficients) -> np.ndarray:
        """(stratum, day)"""
        if coefficients.keys() <= set(PARTS[:3]):
            # With no change too, the parts' tables are quicker than the arm's own pmf if they are at hand.
            return np.stack([course.cells.sum(0) for course in self._courses(coefficients)])
        if (pmfs := self._quick_pmfs(coefficients)) is not None:
            return pmfs
        return np.stack([pooled_cells(arm).sum(0) for arm in strata_of(self.treated(coefficients))[0]])

    def course(self, coefficients: Coefficients) -> Course:
        cells, stays, readmitted = map(
            np.array, zip(*self.shifted(coefficients)._courses(coefficients), strict=True)
        )
        whole = self._pooled(cells, coefficients)
        if coefficients.get("odds"):  # It does not say where the days come from.
            return Course(whole)
        return Course(whole, self._shares @ stays, self._shares @ readmitted)

    def treated(self, coefficients: Coefficients) -> Model:
        shifted, changes = self.shifted(coefficients), _clinical(coefficients)
        if not any(changes) and not coefficients.get("odds"):
            return shifted.control
        arms = [stratum.treated(*changes) for stratum in shifted._strata] if any(changes) else shifted._arms
        if coefficients.get("odds"):
            cells = shifted._cells(coefficients)
            whole = self._pooled(cells, {}), self._pooled(cells, coefficients)
            alive = "mortality" in coefficients
            arms = [
                OddsShifted(arm, own, whole, among_survivors=alive, knows_deaths=knows_deaths(arm))
                for arm, own in zip(arms, cells, strict=True)
            ]
        return with_strata(self.control, list(arms))


def with_strata(arm: Model, models: list[Model], shares: np.ndarray | None = None) -> Model:
    """`models` in the place of those of `arm`, and any other `shares` in the place of its own."""
    if not isinstance(arm, Strata):
        return models[0]
    changed = object.__new__(Strata)
    changed.__dict__.update(
        arm.__dict__, models=tuple(models), shares=arm.shares if shares is None else shares
    )
    return changed


def _clinical(coefficients: Coefficients) -> list[float]:
    return [coefficients.get(part, 0.0) for part in PARTS[:3]]

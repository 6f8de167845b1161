"""The [trial] section: a key for each option of a design."""

from typing import Annotated, Any

from pydantic import Field

import dahjax as dj
from dahjax.errors import InputError
from dahjax.limits import MAX_SEED, MAX_TRIALS
from dahjax.study.file.fields import (
    ARMS,
    BY_SHAPE,
    BY_SHAPE_OR_ARMS,
    LIST,
    LISTED,
    NOT_EMPTY,
    TABLE,
    VALUE,
    WHOLE,
    Chance,
    Positive,
    Section,
    Share,
    Size,
    Sizes,
    names_in,
    one_of,
)

Test = Annotated[str, one_of(lambda: names_in("analysis.registry", "TESTS"))]
Tests = Annotated[list[Test], NOT_EMPTY, LISTED]
Alternative = Annotated[str, one_of(lambda: ["two-sided", "greater", "less"])]


class Dropout(Section):
    rate: Chance
    odds_ratio: Positive

    def option(self) -> object:
        return dj.Dropout(self.rate, odds_ratio=self.odds_ratio)


_Chances = Annotated[Share, VALUE] | Annotated[list[Share], LIST]
ArmDropout = Annotated[_Chances | Annotated[Dropout, TABLE], BY_SHAPE]


class DropoutByArm(Section):
    control: ArmDropout
    treated: ArmDropout


class SwitchingByArm(Section):
    control: Share = 0.0
    treated: Share = 0.0


_Looks = Annotated[Annotated[int, WHOLE, VALUE] | Annotated[list[Positive], LIST], BY_SHAPE]
_ByLook = Annotated[Annotated[Chance, VALUE] | Annotated[list[Chance], LIST], BY_SHAPE]
_Rate = Annotated[float, Field(ge=0)]


class GroupSequential(Section):
    looks: _Looks = 3
    spending: Annotated[str, one_of(lambda: ["obrien_fleming", "pocock", "none"])] = "obrien_fleming"
    futility: Annotated[Annotated[float, VALUE] | Annotated[list[float], LIST], BY_SHAPE] | None = None


class Bayesian(Section):
    looks: _Looks = 3
    prior_mean: float = 0.0
    prior_sd: Positive | None = None
    superiority: _ByLook | None = None
    futility: _ByLook | None = None


class AccrualByPeriod(Section):
    months: Annotated[list[_Rate], NOT_EMPTY]
    rates: Annotated[list[_Rate], NOT_EMPTY]

    def option(self) -> object:
        if not len(set(self.months)) == len(self.months) == len(self.rates):
            raise InputError("accrual needs one rate for each of its months, and no month twice.")
        return dict(zip(self.months, self.rates, strict=True))


class Clusters(Section):
    size: Annotated[int, Field(ge=1), WHOLE]
    icc: Share
    layout: Annotated[str, one_of(lambda: names_in("trials.design.clusters", "LAYOUTS"))] = "parallel"
    periods: Annotated[int, Field(ge=1), WHOLE] | None = None
    autocorrelation: Annotated[float, Field(ge=0, le=1)] | None = None
    size_cv: Annotated[float, Field(ge=0)] = 0.0

    def option(self) -> object:
        return dj.Clusters(**self.given())


class Reestimation(Section):
    max_n: Size
    min_n: Size | None = None
    fraction: Chance = 0.5
    power: Chance | None = None


class Trial(Section):
    power: Chance = 0.9
    n: Sizes | None = None
    max_n: Size | None = None
    planned_n: Size | None = None
    trials: Annotated[int, Field(ge=1, le=MAX_TRIALS), WHOLE] = 10_000
    seed: Annotated[int, Field(ge=0, le=MAX_SEED), WHOLE] = 0
    alpha: Chance = 0.05
    test: Test = "mann_whitney"
    alternative: Alternative = "two-sided"
    margin: Positive | None = None
    death_worst: bool = False
    adjust: str | None = None
    allocation: Annotated[Annotated[Positive, VALUE] | Annotated[list[Positive], LIST], BY_SHAPE] = 1.0
    multiplicity: Annotated[str, one_of(lambda: names_in("trials.design.treatments", "MULTIPLICITIES"))] = (
        "dunnett"
    )
    power_kind: Annotated[str, one_of(lambda: names_in("trials.design.treatments", "POWER_KINDS"))] = "any"
    accrual: (
        Annotated[
            Annotated[Positive, VALUE] | Annotated[list[_Rate], LIST] | Annotated[AccrualByPeriod, TABLE],
            BY_SHAPE,
        ]
        | None
    ) = None
    dropout: (
        Annotated[_Chances | Annotated[Dropout, TABLE] | Annotated[DropoutByArm, ARMS], BY_SHAPE_OR_ARMS]
        | None
    ) = None
    switching: Annotated[Annotated[Share, VALUE] | Annotated[SwitchingByArm, TABLE], BY_SHAPE] | None = None
    clusters: Clusters | None = None
    group_sequential: GroupSequential | None = None
    bayesian: Bayesian | None = None
    reestimation: Reestimation | None = None

    def keywords(self, *, resized: bool = False) -> dict[str, Any]:
        """The design as the keywords of `power`.

        Re-estimation starts from the size of a trial without it, so is left out unless `resized`.
        """
        design = {name: _option(value) for name, value in self.given().items() if name not in _NOT_KEYWORDS}
        for key, rule in _INTERIMS.items():
            if (section := getattr(self, key)) is not None and (resized or key != "reestimation"):
                power = {"power": self.power} if key == "reestimation" else {}
                design["interim"] = getattr(dj, rule)(**power | section.given())
        return design

    @property
    def interims(self) -> list[str]:
        """The keys of the rules for interim looks that are given. A valid study has at most one."""
        return list(self.given(*_INTERIMS))


_INTERIMS = {"group_sequential": "GroupSequential", "bayesian": "Bayesian", "reestimation": "Reestimation"}
_NOT_KEYWORDS = {"power", "n", "max_n", "planned_n", "trials", "seed", *_INTERIMS}


def _option(value: object) -> object:
    if not isinstance(value, Section):
        return value
    if hasattr(value, "option"):
        return value.option()
    return {name: _option(each) for name, each in value.given().items()}

"""Patients whose outcome is never known, and whom the analysis leaves out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dahjax.distributions.links import LOGIT, require
from dahjax.errors import InputError
from dahjax.limits import number_between
from dahjax.trials.design.categories import days_of
from dahjax.trials.design.option import Chances, Option, by_arm
from dahjax.words import level

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design


def _checked_chances(name: str, chances: object) -> np.ndarray:
    remedy = "Give a probability from 0 to below 1."
    return np.asarray(require(name, chances, lambda p: (p >= 0) & (p < 1), remedy), float)


@dataclass(frozen=True)
class Dropout:
    """A share `rate` of control patients is lost, with odds that grow by `odds_ratio` for 10 fewer days.

    A treated patient with the same outcome has the same chance. A death counts as 0 days.
    """

    rate: float
    _: KW_ONLY
    odds_ratio: float = 1.0

    def __post_init__(self) -> None:
        if np.ndim(_checked_chances("The dropout rate", self.rate)):
            raise InputError(f"The dropout rate is {self.rate!r}. Give one probability.")
        number_between("The dropout odds_ratio", self.odds_ratio, 0.01, 100)


Loss = Dropout | tuple[float, ...]
ArmDropout = float | Sequence[float] | Dropout | None
DropoutOption = ArmDropout | Mapping[str, ArmDropout]


@dataclass(frozen=True)
class Losses(Option):
    control: Loss
    treated: Loss
    _keywords = ("dropout",)

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        given = options.get("dropout")
        losses = [
            _checked(each)
            for each in (by_arm("dropout", given) if isinstance(given, Mapping) else [given] * 2)
        ]
        return None if losses == [Dropout(0.0)] * 2 else cls(*losses)

    def _chances(self, design: "Design", chances: Chances, shares: np.ndarray) -> Chances:
        days, controls = days_of(design.cells, chances.control.shape[-1]), shares @ chances.control[:, 0]
        control, treated = (
            1 - np.array([_chance_of(loss, days, whole) for whole in controls])[:, None, None]
            for loss in (self.control, self.treated)
        )
        return chances._replace(control_kept=control, treated_kept=treated)

    def _words(self, design: "Design") -> Mapping[str, str]:
        text = _described(self.control)
        if self.treated != self.control:
            text += f" in the control arm, and {_described(self.treated)} in the treated arm"
        sentence = f"The size allows for {text}. Those lost are left out of the test, and sizes count them."
        return {"allowing": text, "Dropout": sentence}


def _checked(dropout: object) -> Loss:
    if isinstance(dropout, Dropout):
        return dropout
    chances = _checked_chances("dropout", 0.0 if dropout is None else dropout)
    if chances.ndim > 1:
        raise InputError(f"dropout has shape {chances.shape}. Give one chance, or one for each day from 0.")
    return tuple(chances.tolist()) if chances.ndim else Dropout(chances.item())


def _described(loss: Loss) -> str:
    if isinstance(loss, tuple):
        return f"loss to follow-up of {level(min(loss))} to {level(max(loss))}, depending on the outcome"
    if loss.odds_ratio == 1:
        return f"{level(loss.rate)} loss to follow-up at random" if loss.rate else "no loss to follow-up"
    odds = f"with odds {loss.odds_ratio:g} times as high for every 10 fewer days"
    return f"{level(loss.rate)} loss to follow-up, {odds}"


def _chance_of(loss: Loss, days: np.ndarray, control: np.ndarray) -> np.ndarray:
    """For each category, given its `days` and its chance in the whole `control` arm."""
    if isinstance(loss, tuple):
        if len(loss) != days.max() + 1:
            raise InputError(f"dropout has {len(loss)} chances. Give {days.max() + 1}: one a day, from 0.")
        return np.array(loss)[days]
    if loss.odds_ratio == 1 or loss.rate == 0:
        return np.full(days.shape, float(loss.rate))
    from scipy.optimize import brentq  # slow to import, and seldom needed

    slope = -math.log(loss.odds_ratio) / 10 * days
    # The intercept differs from the rate's own logit by no more than the slope can.
    ends = LOGIT.forward(loss.rate) - np.array([slope.max() + 1, slope.min() - 1])
    intercept = brentq(lambda intercept: LOGIT.inverse(intercept + slope) @ control - loss.rate, *ends)
    return LOGIT.inverse(intercept + slope)

"""Patients whose outcome is never known, and whom the analysis leaves out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dahjax.distributions.links import LOGIT, require
from dahjax.errors import InputError
from dahjax.limits import number_between


def _checked_chances(name: str, chances: Any) -> Any:
    return require(name, chances, lambda p: (p >= 0) & (p < 1), "Give a probability from 0 to below 1.")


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
DropoutOption = float | Sequence[float] | Dropout | Mapping[str, Any] | None


def _checked_loss(dropout: Any) -> Loss:
    if isinstance(dropout, Dropout):
        return dropout
    chances = np.asarray(_checked_chances("dropout", 0.0 if dropout is None else dropout), float)
    if chances.ndim > 1:
        raise InputError(f"dropout has shape {chances.shape}. Give one chance, or one for each day from 0.")
    return tuple(chances.tolist()) if chances.ndim else Dropout(chances.item())


def checked_dropout(dropout: DropoutOption) -> tuple[Loss, Loss]:
    """The control arm's and the treated arm's."""
    if not isinstance(dropout, Mapping):
        return _checked_loss(dropout), _checked_loss(dropout)
    if set(dropout) != {"control", "treated"}:
        raise InputError(f"dropout names {list(dropout)}. Name exactly 'control' and 'treated'.")
    return _checked_loss(dropout["control"]), _checked_loss(dropout["treated"])


def chance_of_loss(loss: Loss, days: np.ndarray, control: np.ndarray) -> np.ndarray:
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

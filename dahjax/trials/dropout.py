"""Patients whose outcome is never known, and whom the analysis leaves out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dahjax.distributions.links import LOGIT, namespace, require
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


def chance_of_loss(loss: Loss, days: np.ndarray, control: Any) -> Any:
    """For each category, given its `days` and its chance in the whole `control` arm. NumPy or JAX."""
    if isinstance(loss, tuple):
        if len(loss) != days.max() + 1:
            raise InputError(f"dropout has {len(loss)} chances. Give {days.max() + 1}: one a day, from 0.")
        return np.array(loss)[days]
    if loss.odds_ratio == 1 or loss.rate == 0:
        return np.full(days.shape, float(loss.rate))
    xp, slope = namespace(control), -math.log(loss.odds_ratio) / 10 * days
    # The intercept lies within the spread of the slope of the rate's own logit. Each pass takes 1/32 of it.
    lowest, width = LOGIT.forward(loss.rate) - slope.max(), np.ptp(slope)
    for _ in range(7):
        width /= 32
        rates = LOGIT.inverse((lowest + width * np.arange(1, 32))[:, None] + slope[None, :]) @ control
        lowest = lowest + width * xp.sum(rates < loss.rate)
    return LOGIT.inverse(lowest + slope)

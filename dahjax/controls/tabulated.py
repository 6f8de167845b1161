"""An arm given as a table: the chance of each number of days."""

import copy
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from dahjax.distributions.links import LOGIT
from dahjax.distributions.numerics import log_probability
from dahjax.errors import InputError
from dahjax.limits import MAX_WINDOW
from dahjax.models.base import Change, Model, Patients

Other = TypeVar("Other")
# A published table of percentages seldom adds up to exactly 100.
_ROUNDING = 0.015


class Tabulated(Model, init=False):
    """`probabilities[d]` is the chance of d days alive and at home, from 0 to the window.

    `p_death` is the part of the chance of 0 days that is death. Without it the arm cannot tell deaths from
    other zeros. Where those who die keep their days before death, give one `p_death` for each day: the chance
    of dying with that many days. Probabilities that miss 1 by rounding, up to 0.015, are scaled to it.

    >>> Tabulated([0.3, 0.1, 0.2, 0.4], p_death=0.25)
    Tabulated(window=3, mean=1.7, p_death=0.25)
    """

    p_death: float | None
    _dead_days: np.ndarray
    _alive_days: np.ndarray

    def __init__(self, probabilities: ArrayLike, *, p_death: ArrayLike | None = None) -> None:
        chances = _checked_table(probabilities)
        dead = np.zeros_like(chances) if p_death is None else _checked_deaths(p_death, chances)
        self._tabulate(np.stack([dead, np.maximum(chances - dead, 0)]) / chances.sum(), p_death is not None)

    def _tabulate(self, cells: np.ndarray, knows_deaths: bool) -> None:
        totals = cells.sum(1, keepdims=True)
        dead, alive = np.where(totals > 0, cells / np.where(totals > 0, totals, 1), np.eye(1, cells.shape[1]))
        self._set("p_death", min(float(totals[0, 0]), 1.0) if knows_deaths else None)
        self._set("_dead_days", dead)
        self._set("_alive_days", alive)

    def __repr__(self) -> str:
        deaths = "" if self.p_death is None else f", p_death={self.p_death:.4g}"
        mean = self._cells().sum(0) @ np.arange(self.window + 1)
        return f"{type(self).__name__}(window={self.window}, mean={mean:.4g}{deaths})"

    @property
    def window(self) -> int:
        return self._alive_days.shape[-1] - 1

    @property
    def parameters(self) -> dict[str, float]:
        return {} if self.p_death is None else {"p_death": self.p_death}

    def _known(self, name: str) -> str:
        if name not in self.parameters:
            raise InputError(
                f"This arm is a table, which has no parameter {name!r}. State its effect with state_effect, "
                "or calibrate on 'stay' or 'odds'."
            )
        return name

    def _with(self, **changes: object) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def _changed(self, name: str, change: Change) -> Self:
        p_death = LOGIT.checked(name, change(LOGIT, self.parameters[name]))
        if np.ndim(p_death):
            raise InputError(f"p_death has shape {np.shape(p_death)}. Give one probability.")
        return self._with(p_death=p_death)

    def _cells(self) -> np.ndarray:
        """The chance of dying (first row) and of surviving (second) with each number of days."""
        death = 0.0 if self.p_death is None else float(self.p_death)
        return np.stack([death * self._dead_days, (1 - death) * self._alive_days])

    def _joint(self) -> Array:
        """`_cells`, for JAX to trace."""
        death = 0.0 if self.p_death is None else self.p_death
        return jnp.stack([death * jnp.asarray(self._dead_days), (1 - death) * jnp.asarray(self._alive_days)])

    def _pmf(self) -> Array:
        return self._joint().sum(0)

    def _pooled_pmf(self, weights: np.ndarray | None = None) -> np.ndarray | None:
        is_one = weights is None and self._alive_days.ndim == 1 and not getattr(self.p_death, "ndim", 0)
        return self._cells().sum(0) if is_one else None

    def _death_probability(self) -> Array:
        if self.p_death is None:
            raise InputError(
                "This arm does not tell deaths from other zeros. Give Tabulated a p_death, or the pilot a "
                "died column."
            )
        return jnp.asarray(self.p_death)

    def _survivor_table(self) -> Array:
        raise InputError("This arm has total days only, and no separate stay and care. Choose another test.")

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        cells = self._joint().ravel()
        return self._patients_in(jax.random.choice(key, cells.size, shape, p=cells))

    def _patients_in(self, cells: Array) -> Patients:
        """All the time away is reported as the initial stay."""
        alive, days = jnp.divmod(cells.astype(jnp.int32), self.window + 1)
        return Patients(alive == 0, self.window - days, jnp.zeros_like(days), days)

    def _log_prob(self, patients: Patients) -> Array:
        died, days = jnp.broadcast_arrays(patients.died, patients.dah)
        row = jnp.where(died.astype(bool) & (self.p_death is not None), 0, 1)
        day = jnp.clip(days, 0, self.window).astype(jnp.int32)
        return log_probability(jnp.where(day == days, self._joint()[row, day], 0))


def _checked_table(probabilities: ArrayLike) -> np.ndarray:
    if isinstance(probabilities, pd.Series) and list(probabilities.index) != list(range(len(probabilities))):
        raise InputError(
            "The probabilities' index is not 0, 1, 2, … days, so a day may be missing or out of order. Use "
            ".reindex(range(window + 1), fill_value=0), or .to_numpy() if they are in order."
        )
    if np.ndim(probabilities := LOGIT.checked("probabilities", probabilities)) != 1 or not (
        2 <= np.size(probabilities) <= MAX_WINDOW + 1
    ):
        raise InputError(
            f"probabilities has shape {np.shape(probabilities)}. Give one chance a day, from 0 to a window "
            f"of 1 to {MAX_WINDOW:,} days."
        )
    chances = np.array(probabilities, float)
    if abs(chances.sum() - 1) > _ROUNDING:
        raise InputError(f"probabilities add up to {chances.sum():g}. Make them add up to 1.")
    return chances


def _checked_deaths(p_death: ArrayLike, chances: np.ndarray) -> np.ndarray:
    dead = np.array(LOGIT.checked("p_death", p_death), float)
    if dead.ndim and dead.shape != chances.shape:
        raise InputError(f"p_death has shape {dead.shape}. Give one number, or {chances.size}: one a day.")
    dead = dead if dead.ndim else dead * np.eye(1, chances.size)[0]
    for day in np.flatnonzero(dead > chances + 1e-7):
        raise InputError(
            f"p_death is {dead[day]:g}, but the chance of {day} days is only {chances[day]:g}. Lower it, or "
            "if those who die keep their days, give for each day the chance of dying with that many."
        )
    return np.minimum(dead, chances)


def as_arm(arm: Other) -> Other | Tabulated:
    """An array of probabilities as an arm. Anything else, such as a list of arms, is left as it is."""
    is_numbers = isinstance(arm, list | tuple) and all(
        np.isscalar(each) or getattr(each, "shape", None) == () for each in arm
    )
    is_table = is_numbers or isinstance(arm, np.ndarray | jax.Array | pd.Series)
    return Tabulated(arm) if is_table else arm  # type: ignore[arg-type]

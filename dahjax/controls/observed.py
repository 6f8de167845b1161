"""A pilot's own patients as an arm, with no model fitted to them."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from dahjax.controls.stay_ratio import StayRatio, home_days, within_window
from dahjax.controls.tabulated import Tabulated
from dahjax.data.cells.values import numbers
from dahjax.data.components import followed_pilot
from dahjax.data.follow_up import FollowUp
from dahjax.distributions.links import LOGIT
from dahjax.errors import InputError
from dahjax.fitting.optimiser.scaled_regression import distinct_rows
from dahjax.fitting.parts.part_outcome import min_stays
from dahjax.fitting.prediction.population import require_covariate, strata_of
from dahjax.limits import checked_window
from dahjax.models.base import Patients
from dahjax.models.strata import Strata

_WHOLE_STAY = "(stay before censoring)"
_LONGEST_STAY = 36_525


class _Outcomes(NamedTuple):
    """The distinct outcomes in a pilot. A stay is `floor + extra` days, which may be more than the window."""

    died: np.ndarray
    floor: np.ndarray
    extra: np.ndarray
    care: np.ndarray
    dah: np.ndarray


class Observed(Tabulated, init=False):
    """The patients of `pilot`, drawn with replacement. It has the columns that `fit` takes, or only `dah`.

    An effect on the stay acts on the days beyond `min_stay`, a number or a column's name, before they are
    cut at the window. Patients keep their care days and their covariates. With `deaths_keep_days`, those who
    died score their `dah`, as `derive(death_rule="subtract")` gives it, in place of 0. Where follow-up
    ended early on known days, the other patients are weighted to stand for the lost, as in `fit`.

    >>> pilot = pd.DataFrame({"died": [0, 0, 0, 1], "initial_stay": [4, 6, 10, 2]})
    >>> Observed(pilot, window=30, min_stay=4)
    Observed(window=30, mean=17.5, p_death=0.25)
    """

    weights: np.ndarray
    _outcomes: _Outcomes
    _outcome_of: np.ndarray
    _survivors: np.ndarray | None
    _log_stay_ratio: float
    _readmission_shift: float
    # These are no part of the pytree, so JAX's transformations drop them.
    patients: ClassVar[pd.DataFrame]
    warnings: ClassVar[tuple[str, ...]] = ()
    _has_care: ClassVar[bool] = False
    _stays: ClassVar[StayRatio]
    _follow_up: ClassVar[FollowUp | None] = None

    __repr__ = Tabulated.__repr__  # A dataclass would write its own, of every array.

    def __init__(
        self, pilot: pd.DataFrame, *, window: int, min_stay: int | str = 0, deaths_keep_days: bool = False
    ) -> None:
        self._read(pilot, window, min_stay, deaths_keep_days, allow_short_stays=False)

    def _read(
        self,
        pilot: pd.DataFrame,
        window: int,
        min_stay: int | str,
        keep_days: bool,
        *,
        allow_short_stays: bool,
    ) -> Self:
        window = checked_window(window)
        if not isinstance(keep_days, bool):
            raise InputError(f"deaths_keep_days is {keep_days!r}. Give True or False.")
        if isinstance(pilot, pd.DataFrame) and list(pilot.columns).count("initial_stay") == 1:
            pilot = pilot.assign(**{_WHOLE_STAY: pilot["initial_stay"]})
        keeps = keep_days and isinstance(pilot, pd.DataFrame) and {"died", "dah"} <= set(pilot.columns)
        if keeps:
            pilot = pilot.assign(kept_=pilot["dah"], dah=pilot["dah"].where(pilot["died"] != 1, 0))
        table, follow_up = followed_pilot(
            pilot, window=window, min_stay=min_stay, allow_short_stays=allow_short_stays
        )
        if keeps:
            table["dah"] = table.pop("kept_").fillna(table["dah"]).astype(int)
        floor = min_stays(table, min_stay)
        if floor.max() >= window:
            raise InputError(f"min_stay is {floor.max():g}. Give fewer days than the window of {window}.")
        has_stays, dah = "initial_stay" in table, table["dah"].to_numpy()
        died = table["died"].to_numpy() if "died" in table else np.zeros_like(dah)
        if keep_days and not (died.any() and dah[died == 1].any()):
            raise InputError(
                "deaths_keep_days is True, but no patient who died has a dah above 0. Give died and dah "
                "columns, as derive(death_rule='subtract') does, or leave the option out."
            )
        stay = window - dah
        if has_stays:
            whole = numbers(table.pop(_WHOLE_STAY)).fillna(0).to_numpy().clip(max=_LONGEST_STAY)
            stay = np.where(table["initial_stay"] < window, table["initial_stay"], np.maximum(whole, window))
        care = table["care_days"].to_numpy() if has_stays and "care_days" in table else np.zeros_like(dah)
        floor = np.minimum(floor, stay)
        rows = np.column_stack([died, *((1 - died) * days for days in (floor, stay - floor, care)), dah])
        first, inverse = distinct_rows(rows)
        outcomes = _Outcomes(*rows[first].astype(np.int64).T)
        self.__dict__.update(
            patients=table,
            _follow_up=follow_up,
            warnings=(*table.attrs["notes"], *[_STAY_ONLY] * (has_stays and "care_days" not in table)),
            p_death=0.0 if "died" in table else None,
            _outcomes=outcomes,
            _outcome_of=inverse,
            _survivors=np.empty(0) if has_stays else None,
            _has_care=has_stays and "care_days" in table,
            _stays=StayRatio(outcomes.extra, outcomes.floor, window),
            _alive_days=np.empty(window + 1),
        )
        self.__dict__.update(
            self._weighted(follow_up.weights() if follow_up else np.ones(len(table))).__dict__
        )
        return self

    def strata(self, by: str) -> Strata:
        """The patients with each value of the column `by` as a stratum, with their share of the pilot."""
        require_covariate(by, [name for name in self.patients.columns if isinstance(name, str)])
        self._require_untreated("split into strata")
        members = strata_of(self.patients, by, {})
        arms = {
            label: self._with(
                patients=self.patients.iloc[rows], _follow_up=None, _outcome_of=self._outcome_of[rows]
            )._weighted(self.weights[rows])
            for label, rows in members.items()
        }
        return Strata(arms, shares=[self.weights[rows].sum() for rows in members.values()])

    def _require_untreated(self, use: str) -> None:
        if (
            self._log_stay_ratio
            or self._readmission_shift
            or abs((self.p_death or 0) - self._recorded()) > 1e-9
        ):
            raise InputError(
                f"These patients already have an effect, so they cannot be {use}. Do that first."
            )

    def _resampled(self, random: np.random.Generator) -> Self:
        if self._follow_up:
            return self._weighted(self._follow_up.resampled(random))
        size = len(self.weights)
        if np.ptp(self.weights):
            raise InputError(
                "These patients are one stratum of a weighted pilot. Give the whole, with strata=."
            )
        return self._weighted(np.bincount(random.integers(size, size=size), minlength=size).astype(float))

    def _weighted(self, weights: np.ndarray) -> Self:
        """The recorded patients, each counted so many times."""
        weights = weights if weights.any() else np.ones_like(weights)
        arm = self._with(weights=weights / weights.sum(), _log_stay_ratio=0.0, _readmission_shift=0.0)
        died, dah = arm._outcomes.died, arm._outcomes.dah
        cells = np.bincount((1 - died) * (arm.window + 1) + dah, arm._shares(), 2 * arm.window + 2)
        arm._tabulate(cells.reshape(2, -1), self.p_death is not None)
        return arm._treated(0.0, 0.0)

    def _shares(self) -> np.ndarray:
        return np.bincount(self._outcome_of, self.weights, len(self._outcomes.died))

    def _recorded(self) -> float:
        return min(float(self._shares() @ self._outcomes.died), 1.0)

    def _changed_care(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance that each outcome's care days are replaced, and the pmf of those that replace them.

        A fall in readmission spares each readmitted patient alike, and a rise gives the others the care days
        of a readmitted patient.
        """
        care, shares = self._outcomes.care, self._shares() * (1 - self._outcomes.died)
        readmitted, none = shares * (care > 0), np.eye(1, self.window + 1)[0]
        if not (self._readmission_shift and 0 < readmitted.sum() < shares.sum()):
            return np.zeros(care.size), none
        before = readmitted.sum() / shares.sum()
        after = LOGIT.shift(before, self._readmission_shift)
        if after < before:
            return (care > 0) * (1 - after / before), none
        days = np.bincount(care, readmitted, self.window + 1) / readmitted.sum()
        return (care == 0) * (after - before) / (1 - before), days

    def _treated(self, log_stay_ratio: float, readmission_shift: float) -> Self:
        arm = self._with(
            _log_stay_ratio=self._log_stay_ratio + log_stay_ratio,
            _readmission_shift=self._readmission_shift + readmission_shift,
        )
        size, shares = self.window + 1, self._shares() * (1 - self._outcomes.died)
        table: np.ndarray = np.zeros((size, size))
        if shares.any():
            stays = self._stays.chances(arm._log_stay_ratio) * (shares / shares.sum())[:, None]
            replaced, other = arm._changed_care()
            cells = np.arange(size) * size + self._outcomes.care[:, None]
            kept = np.bincount(cells.ravel(), (stays * (1 - replaced)[:, None]).ravel(), size**2)
            table = within_window(kept.reshape(size, size) + np.outer(replaced @ stays, other))
        else:
            table[-1, 0] = 1
        return arm._with(_alive_days=home_days(table), _survivors=None if self._survivors is None else table)

    def _fates(self) -> tuple[float, float]:
        """The chance of death for a patient who was seen to die, and for one who was seen to survive."""
        now, recorded = self.p_death or 0.0, self._recorded()
        return (
            (now / recorded, 0.0) if now < recorded else (1.0, (now - recorded) / max(1 - recorded, 1e-300))
        )

    def _kind_cells(self) -> np.ndarray:
        """Patients who are spared death fare as survivors do at large, and those who now die as the dead."""
        outcomes, days = self._outcomes, np.arange(self.window + 1)
        stays, (replaced, other) = self._stays.chances(self._log_stay_ratio), self._changed_care()
        away = self.window - days - outcomes.care[:, None]
        own = np.where(away >= 0, np.take_along_axis(stays, away.clip(0), axis=1), 0)
        care = self.window - days[:, None] - days
        home = (1 - replaced)[:, None] * own + replaced[:, None] * (
            stays @ np.where(care >= 0, other[care], 0)
        )
        home[:, 0] = np.maximum(1 - home[:, 1:].sum(1), 0)
        died = outcomes.died[:, None] == 1
        death = np.where(died, *self._fates())
        dead = death * np.where(died, days == outcomes.dah[:, None], self._dead_days)
        return np.stack([dead, (1 - death) * np.where(died, self._alive_days, home)], axis=1)[
            self._outcome_of
        ]

    def _survivor_table(self) -> Array:
        if self._survivors is None:
            return super()._survivor_table()
        return (1 - self._death_probability()) * jnp.asarray(self._survivors)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        choice_key, patient_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, self.weights.size, shape, p=jnp.asarray(self.weights))
        return self._sample_kinds(patient_key, chosen)

    def _sample_kinds(self, key: Array, kinds: Array) -> Patients:
        """Draws from `_kind_cells`, with the stay and care apart."""
        keys, shape = iter(jax.random.split(key, 7)), kinds.shape
        died, floor, extra, care, dah = (jnp.asarray(days).astype(jnp.int32) for days in self._outcomes)
        outcome_of = jnp.asarray(self._outcome_of).astype(jnp.int32)
        shares = jax.ops.segment_sum(jnp.asarray(self.weights), outcome_of, died.size)

        def draw(chances: Array) -> Array:
            return jax.random.choice(next(keys), chances.size, shape, p=chances)

        def flipped(has: Array, before: Array, after: Array | float) -> Array:
            """Who loses, or gains, a state whose share goes from `before` to `after`."""
            chance = jax.random.uniform(next(keys), shape)
            return jnp.where(has, chance * before < before - after, chance * (1 - before) < after - before)

        own, living = outcome_of[kinds], shares * (1 - died)
        was_dead, now = died[own] == 1, 0.0 if self.p_death is None else self.p_death
        dies = was_dead ^ flipped(was_dead, (shares * died).sum(), now)
        row = jnp.where(was_dead, draw(living), own)
        ratio, extra = jnp.exp(self._log_stay_ratio), extra[row]
        kept = jax.random.binomial(next(keys), extra, jnp.minimum(ratio, 1), shape)
        gained = jax.random.poisson(next(keys), jnp.minimum(jnp.maximum(ratio - 1, 0) * extra, 1e6), shape)
        stay = jnp.minimum(floor[row] + kept + gained, self.window).astype(jnp.int32)
        readmitted = living * (care > 0)
        rate = readmitted.sum() / living.sum()
        changes = flipped(care[row] > 0, rate, LOGIT.shift(rate, self._readmission_shift))
        days = jnp.where(changes, jnp.where(care[row] > 0, 0, care[draw(readmitted)]), care[row])
        days = jnp.minimum(days, self.window - stay)
        before_death = jnp.where(was_dead, dah[own], draw(jnp.asarray(self._dead_days)).astype(jnp.int32))
        return Patients(dies, stay, days, jnp.where(dies, before_death, self.window - stay - days))


_STAY_ONLY = "The pilot has no care_days, so the endpoint covers the initial stay only."

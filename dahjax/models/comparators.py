"""The two shapes of the models in use before Divide & Conquer."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from dahjax.distributions.base import Distribution
from dahjax.models.base import PartsModel, Patients
from dahjax.models.batching import map_members
from dahjax.models.mortality import MortalModel


def _from_totals(died: Array, dah: Array, window: int) -> Patients:
    """These models know only the total time away, which is reported as the initial stay."""
    return Patients(died, window - dah, jnp.zeros_like(dah), jnp.where(died, 0, dah))


class Flipped(MortalModel, kw_only=True):
    """A survivor's DAH is window − min_stay − `away`, with `away` censored where no days are left."""

    away: Distribution
    _parts: ClassVar[tuple[str, ...]] = ("away",)

    def _member_pmf(self) -> Array:
        min_stay = self._floor
        away = self.away.pmf(self.window - min_stay, size=self.window + 1)
        return self._with_deaths(jnp.roll(away, min_stay)[::-1])

    def _pmf(self) -> Array:
        return map_members(Flipped._member_pmf, self, self.window + 1)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        shape = self._patient_shape(shape)
        death_key, away_key = jax.random.split(key)
        away = self.away.sample(away_key, self.window - self._floor, shape)
        dah = self.window - self._min_stays(shape) - away
        return _from_totals(self._sample_deaths(death_key, shape), dah, self.window)

    def _log_prob(self, patients: Patients) -> Array:
        died, dah, limit = jnp.broadcast_arrays(patients.died, patients.dah, self.window - self._floor)
        return self._log_prob_with_deaths(died, self.away.log_prob(jnp.where(died, 0, limit - dah), limit))


class ZeroAdjusted(PartsModel, kw_only=True):
    """DAH follows `home` on `0..window − min_stay`, usually a hurdle whose zeros include the deaths.

    It cannot tell a death from a survivor's 0, so no patient that it simulates is marked as dead.
    """

    home: Distribution
    _parts: ClassVar[tuple[str, ...]] = ("home",)

    def _pmf(self) -> Array:
        size = self.window + 1
        return map_members(lambda m: m.home.pmf(m.window - m._floor, size=size), self, size)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        dah = self.home.sample(key, self.window - self._floor, self._patient_shape(shape))
        return _from_totals(jnp.zeros(dah.shape, bool), dah, self.window)

    def _log_prob(self, patients: Patients) -> Array:
        return self.home.log_prob(patients.dah, self.window - self._floor)

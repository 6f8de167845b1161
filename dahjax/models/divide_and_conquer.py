"""The Divide & Conquer model of Yuan, Villar and Couturier (2026), equation 1."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.base import Distribution
from dahjax.models.base import Patients, PmfAlong
from dahjax.models.batching import batch_shape, map_members
from dahjax.models.by_extension import ByExtension
from dahjax.models.mortality import MortalModel
from dahjax.models.pooled_pmf import Pooled, by_kind

_LARGEST_KEPT_TABLE = 2**24
# Fewer patients than this for each row of the care table draw without it. `vmap` would build one for each.
_PATIENTS_A_ROW = 16


class DivideAndConquer(MortalModel, kw_only=True):
    """DAH = window − initial stay − care days for a survivor, and 0 for a patient who died.

    The initial stay is `min_stay` plus the `extension`, which lies on `0..window − min_stay`. A patient
    with no extension stays `min_stay` days, or a draw from `protocol` on `0..min_stay`. Care lies on
    `0..window − initial stay`. Without `care`, the endpoint covers the initial stay only.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=3.0))
    >>> int(control.median())
    23
    """

    extension: Distribution
    care: Distribution | ByExtension | None = None
    protocol: Distribution | None = None
    _parts: ClassVar[tuple[str, ...]] = ("extension",)
    _optional: ClassVar[tuple[str, ...]] = ("care", "protocol")

    def _care_after(self, extension: Array) -> Distribution:
        assert self.care is not None
        return self.care._at(extension) if isinstance(self.care, ByExtension) else self.care

    def _stay_pmf(self) -> Array:
        """One survivor's chance of each initial stay on `0..window`."""
        size, min_stay = self.window + 1, self._floor
        extension = self.extension.pmf(self.window - min_stay, size=size)
        stay = jnp.roll(extension, min_stay)
        if self.protocol is None:
            return stay
        return stay.at[min_stay].set(0) + extension[0] * self.protocol.pmf(min_stay, size=size)

    def _care_table(self) -> Array:
        """One survivor's chance of each number of care days (columns) after each initial stay (rows)."""
        stay = np.arange(self.window + 1)
        if self.care is None:
            return jnp.zeros((stay.size, stay.size), self._death_probability().dtype).at[:, 0].set(1)
        return self._care_after(jnp.asarray(stay) - self._floor).pmf(self.window - stay)

    def _home_table(self) -> Array:
        """As the care table, with days at home in the columns."""
        days = np.arange(self.window + 1)
        # A negative number of care days wraps round to more days than are left, which have no mass.
        care_days = (self.window - days[:, None] - days[None, :]) % days.size
        return jnp.take_along_axis(self._care_table(), care_days, axis=1)

    def _member_pmf(self) -> Array:
        stay = self._stay_pmf()
        return self._with_deaths(stay[::-1] if self.care is None else _after(stay, self._home_table()))

    def _pmf(self) -> Array:
        return map_members(DivideAndConquer._member_pmf, self, (self.window + 1) ** 2)

    def _pooled(self, weights: np.ndarray | None = None) -> Pooled | None:
        if type(self) is not DivideAndConquer or (weights is None and batch_shape(self)):
            return None
        weights, dtype = np.ones(1) if weights is None else weights, self._dtype()
        floors = np.broadcast_to(np.rint(np.asarray(self.min_stay)).astype(int), weights.shape)
        extension = by_kind(self.extension, weights.size, dtype)
        protocol, care = by_kind(self.protocol, weights.size, dtype), by_kind(self.care, weights.size, dtype)
        deaths = weights * np.asarray(self.p_death)
        return Pooled(self.window, floors, weights - deaths, deaths.sum(), extension, protocol, care, dtype)

    def _pooled_pmf(self, weights: np.ndarray | None = None) -> np.ndarray | None:
        return pooled.pmf() if (pooled := self._pooled(weights)) else None

    def _pooled_along(self, name: str, weights: np.ndarray | None = None) -> PmfAlong | None:
        part, _, parameter = name.partition(".")
        return (
            partial(pooled.shifted_pmf, part, parameter)
            if parameter and (pooled := self._pooled(weights))
            else None
        )

    def _pmf_along(self, name: str) -> Callable[[Array], Array]:
        cells = (self.window + 1) ** 2
        too_large = math.prod(batch_shape(self)) * cells > _LARGEST_KEPT_TABLE
        if self.care is None or name.startswith("care.") or too_large:
            return super()._pmf_along(name)
        home = map_members(DivideAndConquer._home_table, self, cells)

        def pmf(coefficient: Array) -> Array:
            model = self.shift({name: coefficient})
            return model._with_deaths(_after(map_members(DivideAndConquer._stay_pmf, model, cells), home))

        return pmf

    def _survivor_table(self) -> Array:
        return (1 - self._death_probability()) * self._stay_pmf()[:, None] * self._care_table()

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        shape = self._patient_shape(shape)
        death_key, extension_key, protocol_key, care_key = jax.random.split(key, 4)
        died = self._sample_deaths(death_key, shape)
        extension = self.extension.sample(extension_key, self.window - self._floor, shape)
        stay = self._min_stays(shape) + extension
        if self.protocol is not None:
            stay = jnp.where(extension == 0, self.protocol.sample(protocol_key, self._floor, shape), stay)
        if self.care is None:
            care = jnp.zeros_like(stay)
        elif batch_shape(self) or math.prod(shape) < _PATIENTS_A_ROW * (self.window + 1):
            care = self._care_after(extension).sample(care_key, self.window - stay)
        else:
            care = jnp.minimum(_sample_rows(care_key, self._care_table(), stay), self.window - stay)
        return Patients(died, stay, care, jnp.where(died, 0, self.window - stay - care))

    def _log_prob(self, patients: Patients) -> Array:
        died, stay, care, min_stay = jnp.broadcast_arrays(*patients[:3], self._floor)
        stay, care = jnp.where(died, min_stay, stay), jnp.where(died, 0, care)
        extension = stay - min_stay if self.protocol is None else jnp.maximum(stay - min_stay, 0)
        terms = [self.extension.log_prob(extension, self.window - min_stay)]
        if self.protocol is not None:
            terms.append(self.protocol.log_prob(*(jnp.where(extension > 0, 0, d) for d in (stay, min_stay))))
        if self.care is None:
            terms.append(jnp.where(care == 0, 0.0, -jnp.inf))
        else:
            terms.append(self._care_after(extension).log_prob(care, jnp.maximum(self.window - stay, 0)))
        first, *others = jnp.broadcast_arrays(*terms)
        return self._log_prob_with_deaths(died, sum(others, first))


def _after(stay_pmf: Array, table: Array) -> Array:
    return jnp.einsum("...s,...sd->...d", stay_pmf, table, precision="highest")


def _sample_rows(key: Array, table: Array, rows: Array) -> Array:
    """A draw from the pmf in each of `rows` of `table`, by binary search of its cumulative sum."""
    cdf = jnp.cumsum(table, axis=1)
    target = jax.random.uniform(key, rows.shape, cdf.dtype) * cdf[rows, -1]
    found = jnp.zeros_like(rows)
    for bit in reversed(range(table.shape[1].bit_length())):
        probe = jnp.minimum(found + (1 << bit), table.shape[1])
        found = jnp.where(cdf[rows, probe - 1] <= target, probe, found)
    return found

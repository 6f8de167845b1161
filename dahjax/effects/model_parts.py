"""A model's deaths, stays and care as tables, on which effects act with nothing more to compile."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.controls.stay_ratio import StayRatio
from dahjax.distributions.base import Distribution, Walk
from dahjax.distributions.categorical import Categorical
from dahjax.distributions.counts import Poisson
from dahjax.distributions.links import LOGIT, Link, Numbers
from dahjax.distributions.numerics import log1mexp
from dahjax.distributions.zeros import Hurdle
from dahjax.effects.kinds import kind_shares, members_of
from dahjax.fitting.optimiser.scaled_regression import distinct_rows
from dahjax.models.base import Model
from dahjax.models.batching import batch_shape, in_float64, map_members
from dahjax.models.by_extension import ByExtension
from dahjax.models.comparators import Flipped
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.models.mixture import Mixture
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit

WithStay = DivideAndConquer | Flipped
# Stays are followed for this many windows, which is exact for any ratio above about one in as many.
_WINDOWS_FOLLOWED = 8
_CELLS_KEPT, _CELLS_AT_ONCE = 2**26, 2**22
# In place of a mortality of exactly 0, which no shift on the logit scale could move.
RAREST = 1e-30


class Reweighted(Distribution):
    """`base`, with `log_odds` added to the log odds of any days at all."""

    base: Distribution
    log_odds: float
    _links: ClassVar[dict[str, Link]] = {}

    def _scales(self, log_zero: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(log_zero, log1mexp(log_zero) + self.log_odds)
        return log_zero - total, self.log_odds - total

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        value, base_zero = self.base._log_probs(y, limit)
        log_zero, log_factor = self._scales(base_zero)
        return jnp.where(y == 0, log_zero, value + log_factor), log_zero

    def _walk(self, limit: Array) -> Walk:
        start, base_step = self.base._walk(limit)
        zero, factor = map(jnp.exp, self._scales(self.base._log_zero(limit)))

        def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
            mass, state = base_step(k, state)
            return jnp.where(k == 0, zero, factor * mass), state

        return start, step

    def _is_censored(self) -> bool:
        return self.base._is_censored()

    def _parameters(self) -> dict[str, Array]:
        return self.base._parameters()

    def _link(self, name: str) -> Link:
        return self.base._link(name)

    def _with_parameter(self, name: str, value: Numbers) -> Self:
        return self._with(base=self.base._with_parameter(name, value))


def _with_readmission(care: Distribution | ByExtension, shift: float) -> Distribution | ByExtension:
    if isinstance(care, ByExtension):
        return care._with(distribution=_with_readmission(care.distribution, shift))
    if isinstance(care, Hurdle):  # The same structure needs no new program.
        return care._with(p_zero=LOGIT.shift(care.p_zero, -shift))
    return Reweighted(care, shift)


def stay_part(members: WithStay) -> str:
    return "away" if isinstance(members, Flipped) else "extension"


def followed_days(window: int) -> int:
    return max(min(_WINDOWS_FOLLOWED * (window + 1), 4096), 256)


@lru_cache(maxsize=8)
def stay_ratio_for(window: int, longest: int) -> StayRatio:
    return StayRatio(np.arange(longest), 0, window)


@lru_cache(maxsize=8)
def _kernel(window: int, longest: int, log_ratio: float) -> np.ndarray:
    """Strata and bootstrap pilots ask for the same ratios."""
    return stay_ratio_for(window, longest).chances(log_ratio)


@cached_jit(static="size", cpu_options=QUICK_TO_COMPILE)
def whole_stays(days: Distribution, limit: Array | float, size: int) -> Array:
    """The pmf of the days beyond the minimum stay, before the window cuts them short."""
    if not days._is_censored():
        return days.pmf(limit, size=size)
    days, limit = days._broadcast(size - 1)
    start, step = days._walk(limit)
    table = lax.scan(lambda state, k: step(k, state)[::-1], start, jnp.arange(size - 1, dtype=limit.dtype))[1]
    return jnp.moveaxis(jnp.concatenate([table, jnp.maximum(1 - table.sum(0, keepdims=True), 0)]), 0, -1)


@cached_jit(cpu_options=QUICK_TO_COMPILE)
def _care_tables(members: DivideAndConquer) -> Array:
    return map_members(DivideAndConquer._care_table, members, (members.window + 1) ** 2)


def rebuilt(arm: Model, **parts: object) -> Model:
    members = members_of(arm)._with(**parts)
    return arm._with(components=members) if isinstance(arm, Mixture) else members


class ModelParts:
    """The tables of one stratum's `arm`, by kind of patient. Each is computed when it is first needed."""

    def __init__(self, arm: Model, members: WithStay) -> None:
        self.arm, self.members, self.shares = arm, in_float64(members), kind_shares(arm)
        self.window, self.floors = members.window, self._by_kind(members.min_stay).astype(int)
        self.has_care = isinstance(members, DivideAndConquer) and members.care is not None
        self._extensions = lru_cache(maxsize=2)(self._thinned)

    def _by_kind(self, values: object, *event: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), (self.shares.size, *event))

    def deaths(self, shift: float) -> np.ndarray:
        death = np.asarray(self.members.p_death)
        return np.asarray(LOGIT.shift(np.maximum(death, RAREST), shift) if shift else death)

    @cached_property
    def _whole_stays(self) -> np.ndarray:
        days, limit = getattr(self.members, stay_part(self.members)), self.window - self.members.min_stay
        size = followed_days(self.window)
        with jax.enable_x64():
            table = np.asarray(whole_stays(days, 0.0 if days._is_censored() else limit, size))
        # The tail that nobody reaches is left off, in steps, so that similar models share their kernel.
        beyond = np.cumsum(table.reshape(-1, size).max(0)[::-1])[::-1]
        return table[..., : math.ceil((np.sum(beyond > 1e-13) + 1) / 128) * 128]

    def _thinned(self, log_ratio: float) -> np.ndarray:
        whole = self._whole_stays
        if log_ratio == 0:
            within = np.zeros((*whole.shape[:-1], self.window + 1))
            within[..., : min(self.window, whole.shape[-1])] = whole[..., : self.window]
            within[..., -1] = whole[..., self.window :].sum(-1)
            return within
        return whole @ _kernel(self.window, whole.shape[-1], log_ratio)

    @cached_property
    def _protocol(self) -> np.ndarray | None:
        if (protocol := getattr(self.members, "protocol", None)) is None:
            return None
        with jax.enable_x64():
            return self._by_kind(protocol.pmf(self.members.min_stay, size=self.window + 1), self.window + 1)

    def _stays(self, log_ratio: float) -> np.ndarray:
        size = self.window + 1
        extensions, stays = (
            self._by_kind(self._extensions(log_ratio), size),
            np.zeros((self.shares.size, size)),
        )
        for floor in np.unique(self.floors):
            rows = self.floors == floor
            stays[rows, floor:] = extensions[rows, : size - floor]
            stays[rows, -1] += extensions[rows, size - floor :].sum(1)
        if self._protocol is not None:
            stays[np.arange(len(stays)), self.floors] = 0
            stays += extensions[:, :1] * self._protocol
        return stays

    @cached_property
    def _care(self) -> tuple[DivideAndConquer, np.ndarray, np.ndarray]:
        """A model with only what care depends on, a kind that has each distinct care, and each kind's."""
        assert isinstance(self.members, DivideAndConquer)
        model = in_float64(self.members._with(extension=Poisson(1.0), p_death=0.0, protocol=None))
        if not batch_shape(model):
            return model, np.zeros(1, int), np.zeros(self.shares.size, int)
        columns = _members_at(model, np.arange(self.shares.size), self.shares.size, every=True)
        return model, *distinct_rows(
            np.column_stack([x.reshape(len(x), -1) for x in jax.tree.leaves(columns)])
        )

    def _care_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        model, first, _ = self._care
        size = self.window + 1
        step = min(max(_CELLS_AT_ONCE // size**2, 1), first.size)
        for start in range(0, first.size, step):
            # The last block is padded to the size of the others, so that one program serves all.
            block = _members_at(model, np.resize(first[start : start + step], step), self.shares.size)
            with jax.enable_x64():
                tables = np.asarray(_care_tables(block)).reshape(-1, size, size)
            yield slice(start, start + step), tables[: first.size - start]

    @cached_property
    def _kept_care(self) -> list[tuple[slice, np.ndarray]]:
        fits = self._care[1].size * (self.window + 1) ** 2 <= _CELLS_KEPT
        return list(self._care_blocks()) if fits else []

    def survivors(self, stay: float, mortality: float, readmission: float) -> np.ndarray:
        """P(alive, initial stay, care days), for a log stay ratio and two shifts on the logit scale."""
        stays = self._stays(stay) * (self.shares * (1 - self.deaths(mortality)))[:, None]
        table = np.zeros((self.window + 1,) * 2)
        if not self.has_care:
            table[:, 0] = stays.sum(0)
            return table
        _, first, care_of = self._care
        cells = care_of[:, None] * len(table) + np.arange(len(table))
        by_care = np.bincount(cells.ravel(), stays.ravel(), first.size * len(table)).reshape(first.size, -1)
        for rows, care in self._kept_care or self._care_blocks():
            none, odds = care[..., 0], math.exp(readmission)
            mass = by_care[rows] / (none + odds * care[..., 1:].sum(-1)) if readmission else by_care[rows]
            table[:, 1:] += odds * np.einsum("ks,ksc->sc", mass, care[..., 1:])
            table[:, 0] += (mass * none).sum(0)
        return table

    def treated(self, stay: float, mortality: float, readmission: float) -> Model:
        parts: dict[str, object] = {"p_death": self.deaths(mortality)} if mortality else {}
        if stay:
            extensions = self._extensions(stay)
            parts[stay_part(self.members)] = Categorical(extensions / extensions.sum(-1, keepdims=True))
        if readmission and self.has_care:
            parts["care"] = _with_readmission(self.members.care, readmission)  # type: ignore[union-attr,arg-type]
        return rebuilt(self.arm, **parts)


def _members_at(
    model: DivideAndConquer, index: np.ndarray, kinds: int, every: bool = False
) -> DivideAndConquer:
    """As `take`, in NumPy. With `every`, the parameters that all kinds share are repeated too."""

    def pick(leaf: np.ndarray, event_axes: int) -> np.ndarray:
        event = leaf.shape[max(leaf.ndim - event_axes, 0) :]
        return np.broadcast_to(leaf, (kinds, *event))[index] if every or leaf.ndim > len(event) else leaf

    def of_node(node: object) -> object:
        return jax.tree.map(lambda leaf: pick(leaf, getattr(node, "_event_axes", 0)), node)

    return jax.tree.map(of_node, model, is_leaf=lambda node: hasattr(node, "_event_axes"))

"""The outcomes of a cluster-period's patients, given its effect: each one's category, or their histogram.

Small clusters are drawn patient by patient, in a time that does not depend on the window. Large ones are
split among the categories, in a time that does not depend on their size. Arrays end in the axes
(scenario, cluster-period, trial).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy  # loads scipy.special on first use
from jax import Array, lax

from dahjax.trials.engine.growth import Arm, Numbers, grow
from dahjax.trials.engine.random_bits import threefry

State = TypeVar("State")
# Takes in a category, and how many patients are in it.
Visit = Callable[[State, Array, Array], State]

# A patient takes 16 random bits, and the normal scale is cut into as many steps from -_REACH to _REACH.
# So each cumulative chance is right to 0.00004.
_LEVELS, _REACH = 2**16, 5.0
PATIENTS_AT_ONCE = 4


class LatentArm(NamedTuple):
    """Three independent normals add up to a patient's standard one. These are their standard deviations."""

    lasting: Numbers  # (scenario): of the cluster's effect
    passing: Numbers  # of the period's own
    patient: Numbers
    scale: Numbers  # (scenario, ...): how the sum becomes a category, in the form that the way asks for
    kept: Numbers | None  # (category): the chance of being analysed, if any are lost


def looked_up(table: Numbers, places: Array) -> Array:
    return jnp.asarray(table).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@cache
def normal_quantiles() -> np.ndarray:
    return scipy.special.ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS).astype(np.float32)


def _bits(key: Array, trials: Array, counter: Array) -> Array:
    high, low = threefry(key[..., None], trials[None], counter.astype(jnp.uint32))
    return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


def _quarters(bits: Array) -> Array:
    """16 for each patient of a group."""
    shifts = 16 * np.arange(PATIENTS_AT_ONCE, dtype=np.uint64)[:, None, None, None]
    return (bits[None, None] >> shifts & 0xFFFF).astype(jnp.int32)


@dataclass(frozen=True)
class ByPatient:
    """Outcomes are categories by (group, patient in it, ...). One past the last stands for nobody."""

    categories: int
    groups: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.groups, PATIENTS_AT_ONCE

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        return np.uint8 if self.categories < 256 else np.uint16

    def scale(self, cuts: np.ndarray) -> np.ndarray:
        """The category at each step of the normal scale."""
        ends = np.round((cuts / _REACH + 1) / 2 * _LEVELS).clip(0, _LEVELS).astype(int)
        numbers = np.arange(self.categories, dtype=self.dtype)
        return np.stack([numbers.repeat(steps) for steps in np.diff(ends, prepend=0)])

    def draw(
        self, arm: LatentArm, key: Array, effects: Array, sizes: Array, trials: Array, normals: Numbers
    ) -> Array:
        per_unit, scenarios = _LEVELS / (2 * _REACH), np.arange(len(effects), dtype=np.int32)
        centre, spread = (effects[None] + _REACH) * per_unit, arm.patient[None, :, None, None] * per_unit
        places = np.arange(PATIENTS_AT_ONCE, dtype=np.int32)[:, None, None, None]

        def bits_of(group: Array) -> list[Array]:
            """For the outcomes and, if any are lost, for that."""
            return [_bits(key, trials, 2 * group + use) for use in range(1 + (arm.kept is not None))]

        def add(group: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            outcomes, bits = state
            steps = centre + spread * looked_up(normals, _quarters(bits[0]))
            steps = steps.clip(0, _LEVELS - 1).astype(jnp.int32) + scenarios[None, :, None, None] * _LEVELS
            category = looked_up(arm.scale.ravel(), steps)
            present = group * PATIENTS_AT_ONCE + places < sizes[None, None]
            if arm.kept is not None:
                present &= _quarters(bits[1]) + 0.5 < looked_up(
                    arm.kept * _LEVELS, category.astype(jnp.int32)
                )
            found = jnp.where(present, category, self.dtype(self.categories))
            # The bits are made a turn ahead. XLA would fuse them with a look-up, which it cannot vectorise.
            return outcomes.at[group].set(found), bits_of(group + 1)

        nobody = jnp.full((*self.shape, *effects.shape), self.categories, self.dtype)
        return lax.fori_loop(np.int32(0), _groups(sizes), add, (nobody, bits_of(jnp.int32(0))))[0]

    def fold(self, visit: Visit[State], state: State, outcomes: Array, sizes: Array) -> State:
        def add(group: Array, state: State) -> State:
            for category in jnp.unstack(outcomes[group].astype(jnp.int32)):
                present = category < self.categories
                state = visit(state, jnp.where(present, category, 0), present.astype(jnp.float32))
            return state

        return lax.fori_loop(np.int32(0), _groups(sizes), add, state)


def _groups(sizes: Array) -> Array:
    return -(-jnp.max(sizes).astype(jnp.int32) // PATIENTS_AT_ONCE)


@dataclass(frozen=True)
class ByCategory:
    """Outcomes are counts by (category, ...). The engine grows cluster-periods as it does strata."""

    categories: int
    dtype = np.float32

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.categories,)

    def scale(self, cuts: np.ndarray) -> np.ndarray:
        return cuts

    def draw(
        self, arm: LatentArm, key: Array, effects: Array, sizes: Array, trials: Array, normals: Numbers
    ) -> Array:
        cuts = (arm.scale.T[..., None, None] - effects[None]) / arm.patient[None, :, None, None]
        chances = jnp.diff(1 + lax.erf(cuts * 0.5**0.5), axis=0, prepend=0) / 2
        if arm.kept is not None:
            chances *= arm.kept[:, None, None, None]
        rest = 1 - lax.scan(lambda below, chance: (below + chance, below), 0 * chances[0], chances)[1]
        hazards = jnp.clip(chances / jnp.maximum(rest, 1e-30), 0, 1)
        empty, start = jnp.zeros(hazards.shape, self.dtype), jnp.zeros(len(sizes), jnp.int32)
        # Splitting reads no thresholds.
        return jnp.diff(
            grow(empty, Arm(key, empty, hazards), trials, start, sizes[None], True), axis=0, prepend=0
        )

    def fold(self, visit: Visit[State], state: State, outcomes: Array, sizes: Array) -> State:
        def add(category: Array, state: State) -> State:
            return visit(state, jnp.full(outcomes.shape[1:], category, jnp.int32), outcomes[category])

        return lax.fori_loop(0, self.categories, add, state)

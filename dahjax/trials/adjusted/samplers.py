"""Outcomes for patients of given kinds, from cumulative chances that are worked out once and not for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.controls.observed import Observed
from dahjax.effects.kinds import kind_cells, members_of, sample_kinds
from dahjax.models.base import Model, Patients
from dahjax.models.batching import map_members
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.adjusted.baseline import kinds_in
from dahjax.trials.engine.growth import Numbers

# A sampler takes at most so many uniforms a patient. One draw of all compiles far faster than a key each.
UNIFORMS = 6
_LARGEST_TABLES = 2**23


def inverted(uniform: Array, cdfs: Numbers, rows: Array) -> Array:
    """A draw from each of `rows`, by bisection."""
    table, width = jnp.asarray(cdfs), cdfs.shape[1]
    target = uniform * table[rows, -1]

    def halve(done: Array, found: Array) -> Array:
        probe = jnp.minimum(found + (np.int32(1 << width.bit_length() - 1) >> done), width - 1)
        return jnp.where(table[rows, probe - 1] <= target, probe, found)

    return jax.lax.fori_loop(
        np.int32(0), np.int32(width.bit_length()), halve, jnp.zeros(rows.shape, jnp.int32)
    )


class _Days(NamedTuple):
    """Where stay and care are not told apart."""

    cells: Numbers  # (kind, dying then surviving with each number of days)

    def sample(self, key: Array, uniforms: Array, kinds: Array) -> Patients:
        days = self.cells.shape[1] // 2
        alive, dah = jnp.divmod(inverted(uniforms[0], self.cells, kinds), days)
        return Patients(alive == 0, days - 1 - dah, jnp.zeros_like(dah), dah)


class _Parts(NamedTuple):
    death: Array  # (kind)
    stay: Array  # (kind, day)
    care: Array  # (kind and stay, day)

    def sample(self, key: Array, uniforms: Array, kinds: Array) -> Patients:
        window = self.stay.shape[1] - 1
        died, stay = uniforms[0] < self.death[kinds], inverted(uniforms[1], self.stay, kinds)
        care = jnp.minimum(inverted(uniforms[2], self.care, kinds * (window + 1) + stay), window - stay)
        return Patients(died, stay, care, jnp.where(died, 0, window - stay - care))


@cached_jit(static="kinds")
def _parts(members: DivideAndConquer, kinds: int) -> _Parts:
    days = members.window + 1
    # Without care its table is a constant, which XLA would sum slowly while it compiles.
    stay, care = (
        jnp.cumsum(jax.lax.optimization_barrier(map_members(table, members, days**2)), axis=-1)
        for table in (DivideAndConquer._stay_pmf, DivideAndConquer._care_table)
    )
    return _Parts(
        jnp.broadcast_to(members._death_probability(), (kinds,)),
        jnp.broadcast_to(stay, (kinds, days)),
        jnp.broadcast_to(care, (kinds, days, days)).reshape(-1, days),
    )


class _Recorded(NamedTuple):
    """`Observed` patients, by their distinct outcomes. One who is spared death takes a survivor's."""

    outcome_of: Numbers
    was_dead: Numbers
    death: Numbers
    survivors: Numbers  # (1, outcome)
    stay: Numbers  # (outcome, day)
    care: Numbers
    replaced: Numbers  # the chance of care days from `other_care` in place of their own
    other_care: Numbers  # (1, day)
    dah: Numbers
    dead_days: Numbers  # (1, day)

    @classmethod
    def of(cls, arm: Observed) -> "_Recorded":
        outcomes, (replaced, other) = arm._outcomes, arm._changed_care()
        was_dead = outcomes.died == 1
        survivors, other, dead_days = (
            np.cumsum(chances)[None] for chances in (arm._shares() * ~was_dead, other, arm._dead_days)
        )
        death, stay = (
            np.where(was_dead, *arm._fates()),
            np.cumsum(arm._stays.chances(arm._log_stay_ratio), axis=1),
        )
        return cls(
            arm._outcome_of,
            was_dead,
            death,
            survivors,
            stay,
            outcomes.care,
            replaced,
            other,
            outcomes.dah,
            dead_days,
        )

    def sample(self, key: Array, uniforms: Array, kinds: Array) -> Patients:
        window, first = self.stay.shape[1] - 1, jnp.zeros_like(kinds)
        table = jax.tree.map(jnp.asarray, self)
        own = table.outcome_of[kinds]
        was_dead, died = table.was_dead[own], uniforms[0] < table.death[own]
        outcome = jnp.where(was_dead, inverted(uniforms[1], self.survivors, first), own)
        stay, replaced = inverted(uniforms[2], self.stay, outcome), uniforms[3] < table.replaced[outcome]
        care = jnp.where(replaced, inverted(uniforms[4], self.other_care, first), table.care[outcome])
        care = jnp.minimum(care, window - stay)
        before_death = jnp.where(was_dead, table.dah[own], inverted(uniforms[5], self.dead_days, first))
        return Patients(died, stay, care, jnp.where(died, before_death, window - stay - care))


class _OneByOne(NamedTuple):
    """For an arm whose tables would be too large, or that is traced and has none."""

    arm: Model

    def sample(self, key: Array, uniforms: Array, kinds: Array) -> Patients:
        return sample_kinds(self.arm, key, kinds)


Sampler = _Days | _Parts | _Recorded | _OneByOne


def sampler_of(arm: Model, *, parts: bool) -> Sampler:
    """With `parts`, it tells the initial stay from later care."""
    members, kinds = members_of(arm), kinds_in(arm)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arm))
    if not traced and not parts:
        with jax.ensure_compile_time_eval():
            return _Days(np.cumsum(kind_cells(arm).reshape(kinds, -1), axis=1))
    if not traced and isinstance(arm, Observed) and hasattr(arm, "_stays"):
        return _Recorded.of(arm)
    if isinstance(members, DivideAndConquer) and kinds * (arm.window + 1) ** 2 <= _LARGEST_TABLES:
        return _parts(members, kinds)
    return _OneByOne(arm)

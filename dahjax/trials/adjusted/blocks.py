"""A block of adjusted trials: as a histogram for each kind and arm, or patient by patient.

Both ways draw the same patients. The first costs the same at any size, the second with any number of kinds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.analysis.adjusted.models import adjusted_z
from dahjax.analysis.adjusted.table import Table, added, model_rows, picked
from dahjax.analysis.registry import ResolvedTest
from dahjax.trials.adjusted.drawing import Urns, patient_bits
from dahjax.trials.engine.blocks import Looks, Program, tally_looks
from dahjax.trials.engine.growth import SPLIT_FROM, Arm, Numbers, grow

_PATIENTS_AT_ONCE = 32
_SPLITS_A_PATIENT = 4
# Up to this, summing patients into rows that all trials share is faster than a matrix for each trial.
_ROWS_A_PATIENT = 3

Statistic = Callable[[Table], Array]


def splits_from(cells: int) -> int:
    """The new patients in a stratum from which it is faster to split their count than to draw each."""
    return max(SPLIT_FROM, _SPLITS_A_PATIENT * cells)


class Histograms(NamedTuple):
    looks: Looks
    covariates: Numbers  # (kind, term)
    urns: tuple[Urns, Urns]
    joint_arms: tuple[Arm, Arm] | None  # where some step is large enough to split


def _drawn(counts: Array, urns: Urns, key: Numbers, trials: Array, start: Array, stop: Array) -> Array:
    """`counts` by (scenario, trial, cell), with the patients numbered from `start` to `stop` by stratum."""
    scenarios, strata, categories = urns.kinds.shape[:3]
    ends = jnp.cumsum(stop - start)
    rows = np.arange(scenarios * len(trials), dtype=np.int32).reshape(scenarios, -1, 1) * counts.shape[-1]

    def add(group: Array, flat: Array) -> Array:
        place = group * _PATIENTS_AT_ONCE + jnp.arange(_PATIENTS_AT_ONCE, dtype=jnp.int32)
        stratum = jnp.sum(place[:, None] >= ends[None, :-1], axis=1, dtype=jnp.int32)
        bits = patient_bits(jnp.asarray(key)[:, stratum], trials, place + (stop - ends)[stratum])
        urn = jnp.arange(scenarios, dtype=np.int32)[:, None, None] * strata + stratum[None, None, :]
        category, kind, kept = urns.drawn(urn, (bits[0][None], bits[1][None]))
        new = (kept & (place < ends[-1])[None, None, :]).astype(flat.dtype)
        return added(flat, (rows + kind * categories + category).ravel(), new.ravel())

    groups = (-(-ends[-1] // _PATIENTS_AT_ONCE)).astype(jnp.int32)
    return lax.fori_loop(np.int32(0), groups, add, counts.ravel()).reshape(counts.shape)


def _split(counts: Array, arm: Arm, trials: Array, start: Array, stop: Array) -> Array:
    empty = jnp.zeros((*arm.thresholds.shape, len(trials)))
    cumulative = grow(empty, arm, trials, start, stop[None, :, None], True).sum(2)
    return counts + jnp.diff(cumulative, axis=0, prepend=0).transpose(1, 2, 0)


def _of_histograms(statistic: Statistic, job: Histograms, trials: Array) -> Array:
    looks, cells = job.looks, len(job.covariates) * job.urns[0].kinds.shape[-2]

    def grown(arm: int, counts: Array, index: Array) -> Array:
        new = (trials, *(jnp.asarray(looks.enrolled)[arm, at] for at in (index, index + 1)))
        draw = partial(_drawn, counts, job.urns[arm], looks.arms[arm].key, *new)
        if job.joint_arms is None:
            return draw()
        many = jnp.max(new[2] - new[1]) >= splits_from(cells)
        return lax.cond(many, partial(_split, counts, job.joint_arms[arm], *new), draw)

    def z_of(counts: Array) -> Array:
        return statistic(Table(model_rows(job.covariates), counts.reshape(2 * len(job.covariates), -1)))

    def step(index: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        arms = [grown(arm, counts, index) for arm, counts in enumerate(state[0])]
        both = jnp.stack(jnp.broadcast_arrays(*arms), axis=2)
        z = jax.vmap(z_of)(both.reshape(-1, 2, cells)).reshape(both.shape[:2])
        return arms, state[1].at[index].set(z)

    empty = [jnp.zeros((len(urns.kinds), len(trials), cells)) for urns in job.urns]
    start = empty, jnp.zeros((looks.enrolled.shape[1] - 1, *empty[1].shape[:2]))
    return lax.fori_loop(np.int32(0), looks.steps, step, start)[1]


class Places(NamedTuple):
    """The patients of the largest trial, padded."""

    arm: Numbers
    stratum: Numbers
    number: Numbers  # within the arm's stratum
    step: Numbers  # the first at which they are analysed

    @classmethod
    def of(cls, enrolled: np.ndarray, length: int) -> "Places":
        """From the patients `enrolled` by (arm, step, stratum)."""
        new = np.diff(enrolled, axis=1)
        run = np.repeat(np.arange(new.size), new.ravel())
        arm, step, stratum = np.unravel_index(run, new.shape)
        number = enrolled[arm, step, stratum] + np.arange(len(run)) - np.searchsorted(run, run)
        places = np.zeros((4, length), np.int32)
        places[3], places[:, : len(run)] = new.shape[1], (arm, stratum, number, step)
        return cls(*places)


class Individuals(NamedTuple):
    looks: Looks
    covariates: Numbers  # (kind, term)
    urns: Urns  # the control arm's scenarios, then the treated arm's
    places: Places


def _of_individuals(statistic: Statistic, job: Individuals, trials: Array) -> Array:
    looks, places = job.looks, job.places
    scenarios, strata = looks.arms[1].thresholds.shape[1:]
    controls = len(job.urns.kinds) - scenarios
    bits = patient_bits(
        jnp.stack([arm.key for arm in looks.arms], axis=1)[:, places.arm, places.stratum],
        trials,
        jnp.asarray(places.number),
    )
    rows = model_rows(job.covariates)
    shared = len(rows) <= _ROWS_A_PATIENT * len(places.arm)

    def z_of(counts: Array, category: Array, row: Array) -> Array:
        return statistic(
            Table(rows, counts, category, row) if shared else Table(picked(rows, row), counts, category)
        )

    def of_scenario(scenario: Array) -> Array:
        own = jnp.where(places.arm == 1, controls + scenario, scenario % controls)
        category, kind, kept = job.urns.drawn((own * strata + places.stratum)[None], bits)
        row = kind + len(job.covariates) * places.arm[None]

        def step(index: Array, z: Array) -> Array:
            counts = (kept & (places.step <= index)[None]).astype(float)
            return z.at[index].set(jax.vmap(z_of)(counts, category, row))

        return lax.fori_loop(
            np.int32(0), looks.steps, step, jnp.zeros((looks.enrolled.shape[1] - 1, len(trials)))
        )

    return lax.map(of_scenario, jnp.arange(scenarios, dtype=jnp.int32)).swapaxes(0, 1)


@dataclass(frozen=True)
class AdjustedBlock:
    """Takes the place of `looks_block`."""

    test: ResolvedTest
    categories: int

    def _z(self, table: Table) -> Array:
        z = adjusted_z(self.test, table, self.categories)
        return -z if self.test.settings.alternative == "less" else z

    def z_by_step(self, job: Histograms | Individuals, trials: Array) -> Array:
        """(step, scenario, trial), turned so that the alternative is above 0."""
        if isinstance(job, Histograms):
            return _of_histograms(self._z, job, trials)
        return _of_individuals(self._z, job, trials)

    def __call__(self, program: Program, job: Histograms | Individuals, first: Array, last: Array) -> Array:
        looks, trials = job.looks, program.trials(first)
        return tally_looks(program, self.z_by_step(job, trials), looks.step_of, looks.bounds, trials < last)

"""A block of cluster trials. A trial grows by rounds: the fewest clusters in which its layout repeats.

Random bits are addressed by trial, cluster, period and patient, so a larger trial extends a smaller one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.analysis.cluster_means import cluster_contrast
from dahjax.analysis.registry import ResolvedTest
from dahjax.trials.clusters.drawing import ByCategory, ByPatient, LatentArm, looked_up
from dahjax.trials.engine.blocks import Bounds, Program, tally_looks
from dahjax.trials.engine.growth import Numbers
from dahjax.trials.engine.random_bits import threefry

# The streams of random bits: a cluster's effect and size, a period's effect, and the patients.
STREAMS = (1000, 1001, 1002)


class ClusterTrials(NamedTuple):
    keys: Numbers  # (stream, 2)
    arms: tuple[LatentArm, LatentArm]
    sizes: Numbers  # the patients of a cluster-period: equally likely values
    normals: Numbers  # equally likely values
    rounds: Numbers  # (step): from 0, rising, and padded
    steps: Numbers
    step_of: Numbers
    bounds: Bounds


class _Drawn(NamedTuple):
    """An arm's cluster-periods in the rounds so far. Ranks change as a trial grows, and days do not."""

    patients: Array  # (round, scenario, cluster-period, trial)
    kept: Array  # for days their sums, on the same axes; for ranks the outcomes, by round
    pooled: (
        Array  # (scenario, trial, ...): for days the sum of their squares; for ranks each category's count
    )


def _normal(bits: Array) -> Array:
    centred = ((bits >> np.uint32(9)).astype(jnp.float32) + 0.5) / 2**22 - 1
    return lax.erf_inv(centred) * np.float32(2**0.5)


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """In a flattened array of this shape, (scenario, trial, category), each first category's."""
    return (np.arange(shape[0] * shape[1], dtype=np.int32) * shape[2]).reshape(shape[0], 1, shape[1])


@dataclass(frozen=True)
class ClusterBlock:
    """`layout` is whether each cluster of a round is treated in each period. `room` is the most rounds."""

    test: ResolvedTest
    layout: tuple[tuple[int, ...], ...]
    room: int
    way: ByPatient | ByCategory

    @property
    def _ranked(self) -> bool:
        return self.test.name == "mann_whitney"

    def _cells(self, arm: int) -> np.ndarray:
        """The numbers of its cluster-periods in a round."""
        return np.flatnonzero(np.ravel(self.layout) == arm).astype(np.int32)

    def outcomes(self, job: ClusterTrials, arm: int, number: Array, trials: Array) -> tuple[Array, Array]:
        """An arm's in the round of this `number`, and the patients enrolled by (cluster-period, trial)."""
        (clusters, periods), latent = np.shape(self.layout), job.arms[arm]
        cell = (number * clusters * periods + self._cells(arm)).astype(jnp.uint32)
        lasting, size = threefry(job.keys[0], trials[None], cell[:, None] // periods)
        passing = threefry(job.keys[1], trials[None], cell[:, None])[0]
        effects = sum(
            sd[:, None, None] * _normal(bits)[None]
            for sd, bits in ((latent.lasting, lasting), (latent.passing, passing))
        )
        key = jnp.stack(threefry(job.keys[2], cell, 0 * cell))
        sizes = looked_up(job.sizes, (size % len(job.sizes)).astype(jnp.int32))
        return self.way.draw(latent, key, jnp.asarray(effects), sizes, trials, job.normals), sizes

    def _nobody(self, job: ClusterTrials, arm: int, block: int) -> _Drawn:
        shape = (len(job.arms[arm].scale), len(self._cells(arm)), block)
        by_round = jnp.zeros((self.room, *shape), jnp.float32)
        if not self._ranked:
            return _Drawn(by_round, by_round, jnp.zeros(shape[::2]))
        outcomes = jnp.zeros((self.room, *self.way.shape, *shape), self.way.dtype)
        return _Drawn(by_round, outcomes, jnp.zeros((*shape[::2], self.way.categories), jnp.int32))

    def _with_round(self, drawn: _Drawn, number: Array, outcomes: Array, sizes: Array) -> _Drawn:
        def count(state: tuple[Array, Array], category: Array, patients: Array) -> tuple[Array, Array]:
            places = state[1].at[_places(drawn.pooled.shape) + category]
            pooled = places.add(
                patients.astype(jnp.int32), mode="promise_in_bounds", wrap_negative_indices=False
            )
            return state[0] + patients, pooled

        def add_days(sums: list[Array], category: Array, patients: Array) -> list[Array]:
            days = jnp.maximum(category - self.test.settings.death_worst, 0).astype(jnp.float32)
            return [each + patients * days**power for power, each in enumerate(sums)]

        zeros = jnp.zeros(drawn.patients.shape[1:], jnp.float32)
        if self._ranked:
            patients, pooled = self.way.fold(count, (zeros, drawn.pooled.ravel()), outcomes, sizes)
            kept, pooled = outcomes, pooled.reshape(drawn.pooled.shape)
        else:
            patients, kept, squares = self.way.fold(add_days, [zeros] * 3, outcomes, sizes)
            pooled = sum(jnp.unstack(squares, axis=1), drawn.pooled)
        return _Drawn(drawn.patients.at[number].set(patients), drawn.kept.at[number].set(kept), pooled)

    def _rank_sums(self, job: ClusterTrials, arms: list[_Drawn], rounds: Array) -> tuple[list[Array], Array]:
        """Each arm's sums of centred midranks over n, and the sum of all their squares."""
        counts = (arms[0].pooled + arms[1].pooled).astype(float)
        cumulative = jnp.cumsum(counts, axis=-1)
        ranks = (cumulative - counts / 2) / cumulative[..., -1:] - 0.5
        table = ranks.astype(jnp.float32).ravel()

        def add(sums: Array, category: Array, patients: Array) -> Array:
            return sums + patients * looked_up(table, _places(ranks.shape) + category)

        def score(number: Array, sums: list[Array]) -> list[Array]:
            return [
                each.at[number].set(self.way.fold(add, 0 * each[0], arm.kept[number], jnp.asarray(job.sizes)))
                for each, arm in zip(sums, arms, strict=True)
            ]

        empty = [jnp.zeros((self.room, len(ranks), *arm.patients.shape[2:]), jnp.float32) for arm in arms]
        return lax.fori_loop(np.int32(0), rounds, score, empty), jnp.sum(counts * ranks**2, axis=-1)

    def _by_cluster(self, arms: list[Array]) -> Array:
        """From each arm's (round, scenario, cluster-period, trial) to (cluster, period, scenario × trial)."""
        scenarios, trials = arms[1].shape[1], arms[1].shape[-1]
        whole = [jnp.broadcast_to(arm, (self.room, scenarios, *arm.shape[2:])) for arm in arms]
        ordered = jnp.concatenate(whole, axis=2)[:, :, np.argsort(np.append(self._cells(0), self._cells(1)))]
        return ordered.swapaxes(1, 2).reshape(-1, len(self.layout[0]), scenarios * trials).astype(float)

    def _z(self, job: ClusterTrials, arms: list[_Drawn], rounds: Array) -> Array:
        """(scenario, trial)"""
        if self._ranked:
            sums, squares = self._rank_sums(job, arms, rounds)
        else:
            sums, squares = [arm.kept for arm in arms], arms[0].pooled + arms[1].pooled
        treated = jnp.asarray(np.tile(self.layout, (self.room, 1))[..., None], float)
        tables = self._by_cluster(sums), self._by_cluster([arm.patients for arm in arms])
        contrast = cluster_contrast(*tables, treated, squares.ravel(), rounds * len(self.layout))
        z = contrast.z(self.test.null_contrast)
        return (-z if self.test.settings.alternative == "less" else z).reshape(squares.shape)

    def __call__(self, program: Program, job: ClusterTrials, first: Array, last: Array) -> Array:
        """As `looks_block`."""
        trials = program.trials(first)

        def add(number: Array, arms: list[_Drawn]) -> list[_Drawn]:
            return [
                self._with_round(drawn, number, *self.outcomes(job, arm, number, trials))
                for arm, drawn in enumerate(arms)
            ]

        def step(index: Array, state: tuple[list[_Drawn], Array]) -> tuple[list[_Drawn], Array]:
            arms = lax.fori_loop(job.rounds[index], job.rounds[index + 1], add, state[0])
            return arms, state[1].at[index].set(self._z(job, arms, job.rounds[index + 1]))

        nobody = [self._nobody(job, arm, program.block) for arm in (0, 1)]
        z = jnp.zeros((len(job.rounds) - 1, len(job.arms[1].scale), program.block))
        z = lax.fori_loop(np.int32(0), job.steps, step, (nobody, z))[1]
        return tally_looks(program, z, job.step_of, job.bounds, trials < last)

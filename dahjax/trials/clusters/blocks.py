"""A block of cluster trials. A trial grows by rounds: the fewest clusters in which its layout repeats.

Each cluster-period is one histogram. They have the axes (category, scenario, cluster-period, trial), so the
engine grows them as it does strata. Random bits are addressed by trial, cluster, period and patient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.analysis.cluster_means import cluster_contrast
from dahjax.analysis.registry import ResolvedTest
from dahjax.trials.engine.blocks import Bounds, Program, tally_looks
from dahjax.trials.engine.growth import Arm, Numbers, grow
from dahjax.trials.engine.random_bits import threefry

# The streams of random bits: a cluster's effect and size, a period's effect, and the patients.
STREAMS = (1000, 1001, 1002)


class LatentArm(NamedTuple):
    """In units of the spread of one cluster-period's patients on the normal scale."""

    cuts: Numbers  # (category, scenario)
    lasting: Numbers  # (scenario): the standard deviation of the cluster's effect
    passing: Numbers  # and of each period's own
    kept: Numbers | None  # (category): the chance of being analysed, if any are lost


class ClusterTrials(NamedTuple):
    keys: Numbers  # (stream, 2)
    arms: tuple[LatentArm, LatentArm]
    sizes: Numbers  # the patients of a cluster-period: equally likely values
    rounds: Numbers  # (step): from 0, rising, and padded
    steps: Numbers
    step_of: Numbers
    bounds: Bounds


def _normal(bits: Array) -> Array:
    centred = ((bits >> np.uint32(9)).astype(jnp.float32) + 0.5) / 2**22 - 1
    return lax.erf_inv(centred) * np.float32(2**0.5)


def _engine_arm(arm: LatentArm, key: Array, lasting: Array, passing: Array, splitting: bool) -> Arm:
    """Given the standard normal effects by (cluster-period, trial)."""
    shift = arm.lasting[:, None, None] * lasting[None] + arm.passing[:, None, None] * passing[None]
    cuts = arm.cuts[..., None, None] - lax.optimization_barrier(shift)[None]
    cdf = (1 + lax.erf(cuts.astype(float if splitting else cuts.dtype) * 0.5**0.5)) / 2
    if arm.kept is not None:

        def add(below: Array, chance: Array) -> tuple[Array, Array]:
            return below + chance, below + chance

        chances = jnp.diff(cdf, axis=0, prepend=0) * arm.kept[:, None, None, None]
        cdf = lax.scan(add, jnp.zeros_like(cdf[0]), chances)[1]
    below = jnp.concatenate([jnp.zeros_like(cdf[:1]), cdf[:-1]])
    hazards = jnp.clip((cdf - below) / jnp.maximum(1 - below, 1e-30), 0, 1)
    return Arm(key, (cdf * 2**30).astype(jnp.int32), hazards)


def _score_sums(histogram: Array, scores: Array) -> Array:
    """Of cumulative counts, with `scores` by (category, scenario, trial) or 1s."""
    steps = (scores - jnp.concatenate([scores[1:], jnp.zeros_like(scores[:1])])).astype(histogram.dtype)
    return jnp.sum(histogram * steps[:, :, None], axis=0)


class _Drawn(NamedTuple):
    """The rounds so far. Each list has the control cluster-periods, then the treated."""

    patients: list[Array]  # (round, scenario, cluster-period, trial)
    outcomes: list[Array]  # their sums of days or, since ranks change as a trial grows, their histograms
    pooled: Array  # (category, scenario, trial)


@dataclass(frozen=True)
class ClusterBlock:
    """`layout` is whether each cluster of a round is treated in each period. `room` is the most rounds."""

    test: ResolvedTest
    layout: tuple[tuple[int, ...], ...]
    room: int

    @property
    def _ranked(self) -> bool:
        return self.test.name == "mann_whitney"

    @property
    def _cells(self) -> list[np.ndarray]:
        """The numbers, in a round, of each arm's cluster-periods."""
        return [np.flatnonzero(np.ravel(self.layout) == arm) for arm in (0, 1)]

    def histograms(self, job: ClusterTrials, number: Array, trials: Array, splitting: bool) -> list[Array]:
        """Each arm's, in the round of this `number`."""
        clusters, periods = np.shape(self.layout)
        found = []
        for arm, cells in zip(job.arms, self._cells, strict=True):
            cluster = (number * clusters + cells // periods).astype(jnp.uint32)
            period = jnp.asarray(cells % periods, jnp.uint32)
            lasting, size = threefry(job.keys[0], trials[None], cluster[:, None])
            passing = threefry(job.keys[1], trials[None], (cluster * periods + period)[:, None])[0]
            key = jnp.stack(threefry(job.keys[2], cluster, period))
            effects = lax.optimization_barrier((_normal(lasting), _normal(passing)))
            drawn = _engine_arm(arm, key, *effects, splitting)
            empty = jnp.zeros(drawn.thresholds.shape, jnp.float32)
            patients = jnp.asarray(job.sizes)[size % len(job.sizes)][None]
            found.append(grow(empty, drawn, trials, jnp.zeros(len(cells), jnp.int32), patients, splitting))
        return found

    def _days(self, pooled: Array) -> Array:
        return jnp.asarray(self.test.settings.days(len(pooled)), float)[:, None, None]

    def _by_cluster(self, arms: list[Array]) -> Array:
        """From each arm's (round, scenario, cluster-period, trial) to (cluster, period, scenario × trial)."""
        scenarios, trials = arms[1].shape[1], arms[1].shape[-1]
        whole = [jnp.broadcast_to(arm, (self.room, scenarios, *arm.shape[2:])) for arm in arms]
        ordered = jnp.concatenate(whole, axis=2)[:, :, np.argsort(np.concatenate(self._cells))]
        return ordered.swapaxes(1, 2).reshape(-1, len(self.layout[0]), scenarios * trials).astype(float)

    def _z(self, drawn: _Drawn, rounds: Array) -> Array:
        """(scenario, trial)"""
        counts = jnp.diff(drawn.pooled, axis=0, prepend=0)
        scores, sums = self._days(counts), drawn.outcomes
        if self._ranked:
            scores = (drawn.pooled - counts / 2) / drawn.pooled[-1:] - 0.5

            def score(number: Array, sums: list[Array]) -> list[Array]:
                arms = zip(sums, drawn.outcomes, strict=True)
                return [each.at[number].set(_score_sums(kept[number], scores)) for each, kept in arms]

            empty = [jnp.zeros((self.room, scores.shape[1], *n.shape[2:]), n.dtype) for n in drawn.patients]
            sums = lax.fori_loop(np.int32(0), rounds, score, empty)
        treated = jnp.asarray(np.tile(self.layout, (self.room, 1))[..., None], float)
        squares = jnp.sum(counts * scores**2, axis=0)
        by_cluster = lax.optimization_barrier((self._by_cluster(sums), self._by_cluster(drawn.patients)))
        z = cluster_contrast(*by_cluster, treated, squares.ravel()).z(self.test.null_contrast)
        return (-z if self.test.settings.alternative == "less" else z).reshape(squares.shape)

    def __call__(self, program: Program, job: ClusterTrials, first: Array, last: Array) -> Array:
        """As `looks_block`."""
        trials = program.trials(first)

        def add(number: Array, drawn: _Drawn) -> _Drawn:
            arms = self.histograms(job, number, trials, program.splitting)
            outcomes = arms if self._ranked else [_score_sums(arm, self._days(arm)) for arm in arms]
            return _Drawn(
                [all_.at[number].set(arm[-1]) for all_, arm in zip(drawn.patients, arms, strict=True)],
                [all_.at[number].set(new) for all_, new in zip(drawn.outcomes, outcomes, strict=True)],
                sum((cell.astype(float) for arm in arms for cell in jnp.unstack(arm, axis=2)), drawn.pooled),
            )

        def step(index: Array, state: tuple[_Drawn, Array]) -> tuple[_Drawn, Array]:
            drawn = lax.fori_loop(job.rounds[index], job.rounds[index + 1], add, state[0])
            return drawn, state[1].at[index].set(self._z(drawn, job.rounds[index + 1]))

        categories, scenarios = job.arms[1].cuts.shape
        arms = zip(job.arms, self._cells, strict=True)
        shapes = [(arm.cuts.shape[1], len(cells), program.block) for arm, cells in arms]
        nobody = _Drawn(
            [jnp.zeros((self.room, *shape), jnp.float32) for shape in shapes],
            [jnp.zeros((self.room, *[categories] * self._ranked, *shape), jnp.float32) for shape in shapes],
            jnp.zeros((categories, scenarios, program.block)),
        )
        start = nobody, jnp.zeros((len(job.rounds) - 1, scenarios, program.block))
        z = lax.fori_loop(np.int32(0), job.steps, step, start)[1]
        return tally_looks(program, z, job.step_of, job.bounds, trials < last)

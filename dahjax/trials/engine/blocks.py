"""A block of simulated trials, from random bits to a tally of how they ended. Pure functions for `jit`.

A tally has the axes (rule, size, scenario, stage, ending). A stage is a look, or a re-estimated size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from dahjax.trials.engine.growth import SPLIT_FROM, Arm, Numbers, grow

REJECTED, NOT_REJECTED, FAILED = range(3)


class Program(NamedTuple):
    """What is fixed when a block is compiled."""

    # Cumulative counts by (..., stratum, category), control then treated, to z: above 0 for the alternative.
    statistic: Callable[[Array, Array], Array]
    two_sided: bool
    block: int
    splitting: bool
    dtype: str

    def trials(self, first: Array) -> Array:
        return first + jnp.arange(self.block, dtype=jnp.uint32)

    def empty(self, arm: Arm) -> Array:
        return jnp.zeros((*arm.thresholds.shape, self.block), self.dtype)

    def counts(self, histogram: Array) -> Array:
        """(scenario, trial, stratum, category), as statistics read them."""
        return histogram.transpose(1, 3, 2, 0)

    def z(self, histograms: list[Array]) -> Array:
        return self.statistic(*map(self.counts, histograms)).astype(self.dtype)

    def rejects(self, z: Array, bound: Array) -> Array:
        return (jnp.abs(z) if self.two_sided else z) > bound.astype(z.dtype)

    def grown(self, histogram: Array, arm: Arm, trials: Array, start: Array, stop: Array) -> Array:
        split = self.splitting and jnp.max(stop - start) >= SPLIT_FROM
        return grow(histogram, arm, trials, start, stop[None, :, None], split)


class Bounds(NamedTuple):
    """When a trial stops. Each has the axes (rule, size, scenario, look), where 1 stands for all."""

    efficacy: Numbers
    futility: Numbers  # NaN for none
    centre: Numbers  # the z that favours neither arm: 0, unless a prior does

    def at(self, look: int, dtype: DTypeLike) -> list[Array]:
        """With an axis for trials in place of the looks."""
        return [jnp.asarray(bound[..., look, None], dtype) for bound in self]


class Looks(NamedTuple):
    """Trials analysed at set sizes. A fixed design has one look."""

    arms: tuple[Arm, ...]  # the control, then each treatment
    enrolled: Numbers  # (arm, step, stratum): from 0, rising, and padded
    steps: Numbers  # the number of steps before the padding
    step_of: Numbers  # (size, look)
    bounds: Bounds


def count_trials(flags: Array) -> Array:
    # XLA's fast reductions on a CPU are for floats, which are exact for a block.
    return jnp.sum(flags.astype(jnp.float32), axis=-1).astype(jnp.int32)


def z_by_step(program: Program, looks: Looks, trials: Array) -> list[Array]:
    """For each treatment, its z against the control by (step, scenario, trial)."""

    def step(index: Array, state: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        control, *treated = (
            program.grown(histogram, arm, trials, enrolled[index], enrolled[index + 1])
            for histogram, arm, enrolled in zip(state[0], looks.arms, looks.enrolled, strict=True)
        )
        found = zip(state[1], treated, strict=True)
        return [control, *treated], [z.at[index].set(program.z([control, arm])) for z, arm in found]

    shape = (looks.enrolled.shape[1] - 1, looks.arms[1].thresholds.shape[1], program.block)
    start = (
        [program.empty(arm) for arm in looks.arms],
        [jnp.zeros(shape, program.dtype) for _ in looks.arms[1:]],
    )
    return lax.fori_loop(np.int32(0), looks.steps, step, start)[1]


def tally_looks(
    program: Program, z_of_step: Array, step_of: Numbers, bounds: Bounds, counted: Array
) -> Array:
    """How the `counted` trials end, from their z by (step, scenario, trial). A NaN is a failed trial."""
    running, stages = counted[None, None, None, :], []
    for look in range(step_of.shape[1]):
        efficacy, futility, centre = bounds.at(look, z_of_step.dtype)
        z = z_of_step[step_of[:, look]][None] - centre
        rejected = program.rejects(z, efficacy)
        endings = jnp.broadcast_arrays(rejected, ~rejected & (z <= futility), jnp.isnan(z))
        stages.append(jnp.stack([count_trials(running & ending) for ending in endings], axis=-1))
        running = running & ~(endings[0] | endings[1] | endings[2])
    return jnp.stack(stages, axis=-2)


def looks_block(program: Program, looks: Looks, first: Array, last: Array) -> Array:
    """The tally of the trials numbered from `first`, as far as the block reaches before `last`."""
    trials = program.trials(first)
    return tally_looks(
        program, z_by_step(program, looks, trials)[0], looks.step_of, looks.bounds, trials < last
    )


class Resizing(NamedTuple):
    """Trials whose final size is chosen at a blinded interim."""

    arms: tuple[Arm, ...]
    interim: Numbers  # (arm, stratum): the patients enrolled by then
    sizes: Numbers  # (stage): the final sizes on offer, rising
    enrolled: Numbers  # (arm, stage, stratum)
    moves: Numbers  # (stratum, from, to): the planned effect, as the cumulative chance of each move
    planned_pool: Numbers  # (stratum, category): the cumulative counts that the plan expects at the interim
    planned_size: Numbers  # what the plan needs
    efficacy: Numbers


def _z_if_effect_holds(program: Program, plan: Resizing, pooled: Array) -> Array:
    counts = jnp.diff(pooled, axis=-1, prepend=0)
    moved = jnp.einsum("...si,sij->...sj", counts, plan.moves.astype(pooled.dtype), precision="highest")
    share = (plan.interim[0].sum() / plan.interim.sum()).astype(pooled.dtype)
    return program.statistic(pooled * share, moved * (1 - share))


def resizing_block(program: Program, plan: Resizing, first: Array, last: Array) -> Array:
    """As `looks_block`, with one rule and one planned size."""
    trials = program.trials(first)
    histograms = [
        program.grown(program.empty(arm), arm, trials, jnp.zeros_like(enrolled), enrolled)
        for arm, enrolled in zip(plan.arms, plan.interim, strict=True)
    ]
    seen = _z_if_effect_holds(program, plan, program.counts(histograms[0] + histograms[1]))
    ratio = seen / _z_if_effect_holds(program, plan, jnp.asarray(plan.planned_pool, program.dtype))
    needed = jnp.where(ratio > 0, plan.planned_size / ratio**2, jnp.inf)
    stage = jnp.minimum(jnp.searchsorted(plan.sizes, needed), plan.sizes.size - 1)

    final = []
    for histogram, arm, start, enrolled in zip(
        histograms, plan.arms, plan.interim, plan.enrolled, strict=True
    ):
        # Judged on the most that a trial might add, since its neighbours in the block must not matter.
        split = program.splitting and jnp.max(enrolled[-1] - start) >= SPLIT_FROM
        histogram = jnp.broadcast_to(histogram, histograms[1].shape)
        final.append(grow(histogram, arm, trials, start, enrolled[stage].transpose(0, 2, 1), split))
    z = program.z(final)
    ending = jnp.where(program.rejects(z, jnp.asarray(plan.efficacy)), REJECTED, NOT_REJECTED)
    ending = jnp.where(jnp.isnan(z) | jnp.isnan(seen), FAILED, ending)
    tally = jnp.zeros((len(z), plan.sizes.size, 3), jnp.int32)
    counted = (trials < last)[None, :].astype(jnp.int32)
    return tally.at[np.arange(len(z))[:, None], stage, ending].add(counted)[None, None]

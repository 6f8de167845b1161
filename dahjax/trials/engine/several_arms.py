"""A block of trials with several treatments and one control. Each treatment stops on its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.trials.engine.blocks import FAILED, NOT_REJECTED, REJECTED, Looks, Program, z_by_step
from dahjax.trials.engine.growth import Numbers

ANY, ALL, FIRST_TREATMENT = range(3)


class SeveralArms(NamedTuple):
    looks: Looks
    # (rule, treatments rejected so far): which of the bounds' rules then holds. A step-down test has several.
    ladder: Numbers


def several_arms_block(program: Program, job: SeveralArms, first: Array, last: Array) -> Array:
    """A tally by (rule, size, scenario, row, the trial's last look, ending).

    The rows are for rejecting `ANY` treatment, `ALL` of them, then each (treatment, its last look).
    """
    trials, (looks, ladder) = program.trials(first), job
    z_of_step, count = jnp.stack(z_by_step(program, looks, trials)), looks.step_of.shape[1]
    # (treatment, rule, size, scenario, trial)
    shape = (len(z_of_step), len(ladder), len(looks.step_of), *z_of_step.shape[2:])
    stopped_at, rejected, failed = jnp.full(shape, count), jnp.zeros(shape, bool), jnp.zeros(shape[1:], bool)
    for look in range(count):
        efficacy, futility, centre = (bound[ladder] for bound in looks.bounds.at(look, z_of_step.dtype))
        z, running = z_of_step[:, looks.step_of[:, look]][:, None] - centre[:, 0], stopped_at == count
        for rung in range(ladder.shape[1]):
            rejected |= running & program.rejects(z, efficacy[:, rung]) & (_number(rejected) >= rung)
        failed |= _number(running & jnp.isnan(z)) > 0
        stopped_at = jnp.where(running & (rejected | (z <= futility[:, 0]) | failed), look, stopped_at)

    def by_look(stage: Array) -> Array:
        return stage[..., None, :] == np.arange(count)[:, None]

    number = _number(rejected)
    wins = jnp.concatenate([jnp.stack([number > 0, number == len(rejected)]), jnp.repeat(rejected, count, 0)])
    own_look = jnp.moveaxis(by_look(stopped_at), -2, 1).reshape(-1, *shape[1:])
    counted = jnp.concatenate([jnp.ones((FIRST_TREATMENT, *shape[1:]), bool), own_look]) & (trials < last)
    ending = jnp.where(failed, FAILED, jnp.where(wins, REJECTED, NOT_REJECTED))
    endings = (ending[..., None, :] == np.arange(3)[:, None]) & counted[..., None, :]
    # Sums of 0s and 1s are exact in float32 for a block.
    pair = by_look(stopped_at.max(0)).astype(jnp.float32), endings.astype(jnp.float32)
    return jnp.einsum("abclt,rabcet->abcrle", *pair, precision="highest").astype(jnp.int32)


def _number(flags: Array) -> Array:
    first, *others = flags.astype(jnp.int32)
    return sum(others, first)

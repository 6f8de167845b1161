"""A block of trials with several treatments and one control. Each treatment stops on its own."""

from typing import NamedTuple

import jax.numpy as jnp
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
        efficacy, futility, centre = (
            bound[ladder.T][:, None] for bound in looks.bounds.at(look, z_of_step.dtype)
        )
        z, running = z_of_step[:, looks.step_of[:, look]][:, None] - centre[0], stopped_at == count
        for rung in range(ladder.shape[1]):
            rejected |= running & program.rejects(z, efficacy[rung]) & (_number(rejected)[None] >= rung)
        failed |= _number(running & jnp.isnan(z)) > 0
        stopped_at = jnp.where(running & (rejected | (z <= futility[0]) | failed[None]), look, stopped_at)

    number = _number(rejected)
    wins = jnp.concatenate([jnp.stack([number > 0, number == len(rejected)]), jnp.repeat(rejected, count, 0)])
    own_look = jnp.moveaxis(_one_hot(stopped_at, count), -2, 1).reshape(-1, *shape[1:])
    counted = jnp.concatenate([jnp.ones((FIRST_TREATMENT, *shape[1:]), bool), own_look])
    counted &= jnp.broadcast_to(trials < last, counted.shape)
    ending = jnp.where(failed[None], FAILED, jnp.where(wins, REJECTED, NOT_REJECTED))
    endings = _one_hot(ending, 3) & counted[..., None, :]
    # Sums of 0s and 1s are exact in float32 for a block.
    pair = _one_hot(stopped_at.max(0), count).astype(jnp.float32), endings.astype(jnp.float32)
    return jnp.einsum("abclt,rabcet->abcrle", *pair, precision="highest").astype(jnp.int32)


def _number(flags: Array) -> Array:
    first, *others = flags.astype(jnp.int32)
    return sum(others, first)


def _one_hot(values: Array, count: int) -> Array:
    """On a new axis before the trials."""
    return jnp.stack([values == value for value in range(count)], axis=-2)

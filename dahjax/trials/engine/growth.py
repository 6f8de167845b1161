"""Adding patients to cumulative histograms, by drawing each one or by splitting their count.

Histograms have the axes (category, scenario, stratum, trial). With trials last, all work is elementwise
along long rows, which is what XLA vectorises well.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.trials.engine.binomial import binomial
from dahjax.trials.engine.random_bits import stream_keys, threefry

# From this many new patients in an arm's stratum, splitting is the faster way on a CPU.
SPLIT_FROM = 4_096
_BITS = 30
_PATIENTS_AT_ONCE = 25

# A job is built in NumPy, and traced as JAX arrays.
Numbers = np.ndarray | Array


class Arm(NamedTuple):
    """One arm in several scenarios, which share its random numbers.

    Where the chances differ from trial to trial, as a cluster's do, they have a last axis of trials.
    """

    key: Numbers  # (2, stratum)
    thresholds: Numbers  # (category, scenario, stratum): the cumulative chance, out of 2^30
    hazards: Numbers  # the same axes: the chance of a category, given none before it

    @classmethod
    def of(cls, chances: np.ndarray, seed: int, arm: int) -> "Arm":
        """From `chances` by (scenario, stratum, category). What they lack of 1 is the chance of dropout."""
        chances = np.moveaxis(chances, -1, 0)
        lost = 1 - chances.sum(0)
        rest = np.cumsum(chances[::-1], axis=0)[::-1] + np.where(lost > 1e-12, lost, 0)
        hazards = np.divide(chances, rest, out=np.zeros_like(chances), where=rest > 0)
        thresholds = np.round(np.cumsum(chances, axis=0) * 2**_BITS).astype(np.int32)
        return cls(stream_keys(seed, arm, chances.shape[-1]), thresholds, hazards)


def grow(histogram: Array, arm: Arm, trials: Array, start: Array, stop: Array, split: bool | Array) -> Array:
    """Adds the patients numbered from `start` (stratum) to `stop` (scenario, stratum, trial; or 1s).

    Where `split` is a Python bool, only that way is compiled.
    """
    if arm.thresholds.ndim < histogram.ndim:
        arm = Arm(arm.key, arm.thresholds[..., None], arm.hazards[..., None])
    arguments = (histogram, arm, trials[None, None, :], start[None, :, None], stop)
    if isinstance(split, bool):
        return (_split if split else _draw)(*arguments)
    return lax.cond(split, _split, _draw, *arguments)


def _draw(histogram: Array, arm: Arm, trials: Array, start: Array, stop: Array) -> Array:
    """Inverts the cdf for all categories at once: a patient counts in each whose threshold is above them."""
    key, thresholds = jnp.asarray(arm.key)[:, None, None, :, None], arm.thresholds

    def add(group: Array, histogram: Array) -> Array:
        numbers = group * _PATIENTS_AT_ONCE + jnp.arange(_PATIENTS_AT_ONCE, dtype=jnp.int32)
        patients = start[None] + numbers[:, None, None, None]
        bits = threefry(key, trials[None], patients.astype(jnp.uint32))[0] >> np.uint32(32 - _BITS)
        uniforms = jnp.where(patients < stop[None], bits.astype(jnp.int32), np.int32(2**_BITS))
        # Or XLA would compute the bits afresh for every category.
        uniforms = lax.optimization_barrier(uniforms)
        first, *others = ((row < thresholds).astype(jnp.int32) for row in jnp.split(uniforms, len(uniforms)))
        return histogram + sum(others, first).astype(histogram.dtype)

    return lax.fori_loop(np.int32(0), -(jnp.min(start - stop) // _PATIENTS_AT_ONCE), add, histogram)


def _split(histogram: Array, arm: Arm, trials: Array, start: Array, stop: Array) -> Array:
    """A multinomial, as a binomial for each category in turn among the patients not yet placed."""
    new = jnp.broadcast_to(stop - start, histogram.shape[1:]).astype(jnp.float64)

    def place(placed: Array, category: tuple[Array, Array]) -> tuple[Array, Array]:
        number, hazard = category
        # Counting down from the top keeps these counters clear of every trial's number.
        key = threefry(jnp.asarray(arm.key)[:, None, :, None], ~number, start.astype(jnp.uint32))

        def uniforms(attempt: Array) -> tuple[Array, Array]:
            words = lax.optimization_barrier(threefry(key, trials, attempt))
            first, second = ((word.astype(jnp.float64) + 0.5) / 2**32 for word in words)
            return first, second

        placed += binomial(uniforms, new - placed, hazard)
        return placed, placed.astype(histogram.dtype)

    numbers = jnp.arange(len(arm.hazards), dtype=jnp.uint32)
    return histogram + lax.scan(place, jnp.zeros_like(new), (numbers, jnp.asarray(arm.hazards)))[1]

"""Drawing patients with covariates: the outcome first, and then the kind of patient given the outcome.

The outcome takes the random bits that an unadjusted trial's does, so both analyses see the same trials.
The kind takes the second word of those bits, which is otherwise unused.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.analysis.adjusted.table import picked
from dahjax.trials.engine.growth import Arm, Numbers
from dahjax.trials.engine.random_bits import threefry

_BITS = 30


class Urns(NamedTuple):
    """Cumulative chances out of 2^30, padded to a power of two. An urn is one scenario in one stratum."""

    categories: Numbers  # (scenario, stratum, category): beyond the last lie the patients who are lost
    kinds: Numbers  # (scenario, stratum, category, kind)

    @classmethod
    def of(cls, chances: np.ndarray) -> "Urns":
        """From the chance of being analysed by (scenario, stratum, kind, category)."""
        whole = chances.sum(2)
        given = chances.swapaxes(2, 3) / np.where(whole > 0, whole, 1)[..., None]
        return cls(_thresholds(whole, whole.shape[-1] + 1), _thresholds(given, given.shape[-1]))

    def drawn(self, urn: Array, bits: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Each patient's category, kind, and whether they are analysed. `urn` is flat over its two axes."""
        first, second = ((word >> np.uint32(32 - _BITS)).astype(jnp.int32) for word in bits)
        found, categories = _search(self.categories, urn, first), self.kinds.shape[-2]
        category = jnp.minimum(found, categories - 1)
        kind = _search(self.kinds, urn * categories + category, second)
        return category, jnp.where(found < categories, kind, 0), found < categories


def _thresholds(chances: np.ndarray, choices: int) -> np.ndarray:
    padded = np.full((*chances.shape[:-1], 1 << (choices - 1).bit_length()), 2**_BITS, np.int32)
    padded[..., : choices - 1] = np.round(np.cumsum(chances[..., : choices - 1], axis=-1) * 2**_BITS)
    return padded


def _search(thresholds: Numbers, row: Array, uniform: Array) -> Array:
    """How many of the row's thresholds are at or below `uniform`, by bisection."""
    width, flat = thresholds.shape[-1], jnp.ravel(thresholds)
    row, uniform = jnp.broadcast_arrays(row, uniform)

    def halve(done: Array, place: Array) -> Array:
        step = np.int32(width // 2) >> done
        return place + (((picked(flat, place + step - 1) - uniform.ravel() - 1) >> 31) & step)

    # Unrolled, XLA repeats the earlier look-ups in each later one.
    place = lax.fori_loop(np.int32(0), np.int32(width.bit_length() - 1), halve, row.ravel() * width)
    return (place & (width - 1)).reshape(row.shape)


def patient_bits(keys: Numbers, trials: Array, numbers: Array) -> tuple[Array, Array]:
    """By (trial, patient), from each patient's key on the last axis and their number in their stratum."""
    words = threefry(jnp.asarray(keys)[:, None, :], trials[:, None], numbers.astype(jnp.uint32)[None, :])
    return lax.optimization_barrier(words)


def joint_arm(chances: np.ndarray, seed: int, stream: int) -> Arm:
    """For splitting a count among every kind and category at once."""
    return Arm.of(chances.reshape(*chances.shape[:2], -1), seed, stream)

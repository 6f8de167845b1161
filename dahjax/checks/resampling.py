"""Sample quantiles of thousands of resamples at once, at a cost that does not grow with the pilot.

A patient drawn with replacement is a draw from the pilot's own pmf, and a DAH simulated from that patient's
covariates is a draw from the average of the fitted pmfs. A sorted sample from either is its inverse
distribution function at sorted uniforms, and those are running sums of gamma spacings over their total. So
only the ranks that the quantiles need are drawn, and no sample is sorted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.runtime.compiling import cached_jit

_FEWEST_DAYS = 128  # One program then serves every window of up to four months.


class Resamples(NamedTuple):
    """Quantile k lies the `fraction[k]` of the way from row `below[k]` of `uniforms` to row `above[k]`."""

    uniforms: Array  # (ranks, replicates)
    below: np.ndarray
    above: np.ndarray
    fraction: np.ndarray

    @classmethod
    def draw(cls, patients: int, probabilities: np.ndarray, replicates: int, seed: int) -> "Resamples":
        """Quantiles interpolate between ranks as R's and NumPy's do by default."""
        position = 1 + (patients - 1) * probabilities
        ranks, rows = np.unique([np.floor(position), np.ceil(position)], return_inverse=True)
        gaps = np.diff(ranks, prepend=0, append=patients + 1)
        # NumPy's gamma sampler is many times faster than JAX's on a CPU, and needs no compiling.
        random, sums = np.random.default_rng(seed), np.zeros((len(gaps) + 1, replicates), np.float32)
        for row, gap in enumerate(gaps):
            sums[row + 1] = sums[row] + random.standard_gamma(gap, replicates, np.float32)
        below, above = rows.reshape(2, -1).astype(np.int32)
        # Pilots of any size share two shapes.
        uniforms = np.pad(sums[1:-1] / sums[-1], ((0, -len(ranks) % len(probabilities)), (0, 0)))
        return cls(jax.device_put(uniforms), below, above, (position % 1).astype(np.float32))

    def quantiles(self, pmf: np.ndarray) -> np.ndarray:
        """(probabilities, replicates): the quantiles of each sample from `pmf`."""
        cdf = np.cumsum(pmf)
        padded = np.ones(max(2 ** (len(pmf) - 1).bit_length(), _FEWEST_DAYS), np.float32)
        # Days that cannot occur are passed even by a uniform of 0.
        padded[: len(pmf)] = np.where(cdf > 0, cdf / cdf[-1], -1)
        return np.asarray(_quantiles(self, padded))


@cached_jit()
def _quantiles(resamples: Resamples, padded: np.ndarray) -> Array:
    """The `padded` cdf has a power of two for its length, so that a binary search needs no bounds."""
    cdf = jnp.asarray(padded)
    days = jnp.zeros(resamples.uniforms.shape, jnp.int32)
    for bit in reversed(range((len(cdf) - 1).bit_length())):
        level = cdf.at[days + (1 << bit) - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        days = jnp.where(level < resamples.uniforms, days + (1 << bit), days)
    # Without the barrier XLA repeats the search for each quantile that shares a rank.
    days = jax.lax.optimization_barrier(days.astype(cdf.dtype))
    below, above = days[resamples.below], days[resamples.above]
    return below + resamples.fraction[:, None] * (above - below)

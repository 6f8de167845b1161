"""Exact binomial draws whose cost does not grow with the count.

`jax.random.binomial` keeps the last candidate accepted in its batch, so a draw depends on its neighbours.
Here each draw keeps its first, and rises with its uniform: similar scenarios get similar counts.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Two uniforms on (0, 1) for each attempt, numbered from 0.
Uniforms = Callable[[Array], tuple[Array, Array]]

_REJECTION_FROM_MEAN = 10
_LONGEST_INVERSION = 64
_SMALL_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(16)])


def binomial(uniforms: Uniforms, count: Array, p: Array) -> Array:
    """Successes in `count` tries, in float64. `count`, `p` and the uniforms have one number of axes."""
    count, p = jnp.broadcast_arrays(count, p)
    flipped, p = p > 0.5, jnp.minimum(p, 1 - p)

    def oriented(attempt: Array) -> tuple[Array, Array]:
        u, v = uniforms(attempt)
        return jnp.where(flipped, 1 - u, u), v

    small = count * p < _REJECTION_FROM_MEAN
    few = _by_inversion(jnp.where(small, oriented(jnp.uint32(0))[0], 0), count, p)
    draws = _by_rejection(oriented, count, p, jnp.where(small, few, -1))
    return jnp.where(flipped, count - draws, draws)


def _by_inversion(u: Array, count: Array, p: Array) -> Array:
    odds = p / (1 - p)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, draws = state
        following = mass * odds * (count - k) / (k + 1)
        return k + 1, following, left - following, draws + (left > 0)

    zero = jnp.exp(count * jnp.log1p(-p))
    start: tuple[Array, ...] = (jnp.zeros((), u.dtype), zero, u - zero, jnp.zeros_like(u))
    draws = lax.while_loop(lambda s: jnp.any(s[2] > 0) & (s[0] < _LONGEST_INVERSION), step, start)[3]
    return jnp.minimum(draws, count)


def _log_factorial(k: Array) -> Array:
    x = k + 1
    series = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    stirling = (k + 0.5) * jnp.log(x) - x + math.log(2 * math.pi) / 2 + series
    exact = jnp.take(_SMALL_LOG_FACTORIALS, k.astype(jnp.int32), mode="clip")
    return jnp.where(k < _SMALL_LOG_FACTORIALS.size, exact, stirling)


def _by_rejection(uniforms: Uniforms, count: Array, p: Array, draws: Array) -> Array:
    """Fills the negative `draws` by transformed rejection (Hörmann 1993, algorithm BTRS)."""
    sd = jnp.sqrt(count * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    mode, log_odds = jnp.floor((count + 1) * p), jnp.log(p / (1 - p))
    log_peak = _log_factorial(mode) + _log_factorial(count - mode) - jnp.log((2.83 + 5.1 / b) * sd)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = state
        u, v = uniforms(number)
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + count * p + 0.5)
        log_mass = log_peak - _log_factorial(k) - _log_factorial(count - k) + (k - mode) * log_odds
        accepted = (k >= 0) & (k <= count) & (jnp.log(v / (a / edge**2 + b)) <= log_mass)
        return number + 1, jnp.where((draws < 0) & accepted, k, draws)

    return lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (jnp.uint32(0), draws))[1]

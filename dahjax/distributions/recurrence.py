"""Families defined by P(0) and the ratio of each probability to the one before.

Products of ratios need no gamma or Bessel function, and lose no digits as the dispersion vanishes.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from dahjax.distributions.base import Distribution, State, Walk
from dahjax.distributions.numerics import forward_differentiated, log1mexp, power_of_two, split_exponent

# Below this, no product of ratios within the longest window climbs back into range.
_LOWEST_LOG = -1e6
_LONGEST_SERIES = 100_000


class Recurrence(Distribution):
    def _log_zero(self, limit: Array) -> Array:
        raise NotImplementedError

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        """P(k + 1) / P(k), given the `previous` ratio (1 at k = 0)."""
        raise NotImplementedError

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        log_zero = self._log_zero(limit)
        if self._censored:
            return forward_differentiated(_censored_log_prob)(self, y, limit), log_zero
        rise = forward_differentiated(lambda *arguments: _climb(*arguments)[0])(self, y, limit)
        return log_zero + rise, log_zero

    def _walk(self, limit: Array) -> Walk:
        log_zero = jnp.maximum(self._log_zero(limit), _LOWEST_LOG)
        exponent = lax.stop_gradient(jnp.round(log_zero / math.log(2)))
        start = (jnp.exp(log_zero - exponent * math.log(2)), exponent.astype(jnp.int32), jnp.ones_like(limit))

        def step(k: Array, state: State) -> tuple[Array, State]:
            mantissa, exponent, previous = state
            ratio = self._ratio(k, previous, limit)
            following, carried = split_exponent(mantissa * ratio)
            return mantissa * power_of_two(exponent, limit.dtype), (following, exponent + carried, ratio)

        return start, step


def _climb(family: Recurrence, y: Array, limit: Array) -> tuple[Array, Array, Array]:
    """log(P(y) / P(0)), then P(1 ≤ Y < y) / P(y), then the last ratio taken."""

    def step(day: Array, state: State) -> State:
        mantissa, exponent, earlier, previous = state
        k = day.astype(y.dtype)
        ratio = family._ratio(k, previous, limit)
        following, carried = split_exponent(mantissa * ratio)
        moved = (following, exponent + carried, (earlier + jnp.minimum(k, 1)) / ratio, ratio)
        return tuple(jnp.where(k < y, new, old) for new, old in zip(moved, state, strict=True))

    start = (jnp.ones_like(y), jnp.zeros(y.shape, jnp.int32), jnp.zeros_like(y), jnp.ones_like(y))
    steps = jnp.max(y, initial=0).astype(jnp.int32)
    mantissa, exponent, earlier, ratio = lax.fori_loop(jnp.int32(0), steps, step, start)
    return jnp.log(mantissa) + exponent.astype(y.dtype) * math.log(2), earlier, ratio


def _censored_log_prob(family: Recurrence, y: Array, limit: Array) -> Array:
    eps = jnp.finfo(y.dtype).eps
    log_zero = family._log_zero(limit)
    rise, earlier, ratio = _climb(family, y, limit)
    log_point = log_zero + rise
    # The tail is taken from P(Y ≥ 1), not from 1. A tail that is a small share of that falls off
    # geometrically within a few limits, so its series is short just where the subtraction cancels.
    log_positive = log1mexp(log_zero)
    log_earlier = log_point + jnp.log(jnp.where(earlier > 0, earlier, 1))
    share_below = jnp.where(earlier > 0, jnp.exp(log_earlier - log_positive), 0)
    subtract = share_below < 1 - eps**0.25

    def add_term(state: State) -> State:
        count, term, total, previous = state
        ratio = family._ratio(y + count, previous, limit)
        return count + 1, term * ratio, total + term * ratio, ratio

    def unfinished(state: State) -> Array:
        count, term, total, _ = state
        return jnp.any(term > eps * total) & (count < _LONGEST_SERIES)

    first_term = ((y == limit) & ~subtract).astype(y.dtype)
    start: State = (jnp.zeros((), y.dtype), first_term, jnp.ones_like(y), ratio)
    series = lax.while_loop(unfinished, add_term, start)[2]
    by_subtraction = log_positive + jnp.log1p(-share_below)
    return jnp.where((y == limit) & subtract, by_subtraction, log_point + jnp.log(series))

"""The beta and the log-normal as proper distributions on whole days."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from dahjax.distributions.base import Distribution, Walk
from dahjax.distributions.links import IDENTITY, LOG, LOGIT, Link, Parameter
from dahjax.distributions.numerics import forward_differentiated, log1mexp


class DiscreteLogNormal(Distribution):
    """exp(Normal(mu, sigma²)) rounded to the nearest day, and censored at the limit."""

    mu: Parameter
    sigma: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": IDENTITY, "sigma": LOG}

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        lower = (jnp.log(jnp.maximum(y - 0.5, 0.5)) - self.mu) / self.sigma
        upper = (jnp.log(jnp.maximum(y, 1) + 0.5) - self.mu) / self.sigma
        zero = (jnp.log(jnp.full_like(y, 0.5)) - self.mu) / self.sigma
        # Above the median the interval is mirrored, so that two small numbers are subtracted.
        mirrored = (lower > 0) | (y == limit)
        edges = [jnp.where(mirrored, -lower, upper), jnp.where(mirrored, -upper, lower), zero]
        larger, smaller, log_zero = log_ndtr(jnp.stack(edges))
        positive = larger + jnp.where(y == limit, 0, log1mexp(smaller - larger))
        return jnp.where(y == 0, log_zero, positive), log_zero


class DiscreteBeta(Distribution):
    """Days `1..limit`, in proportion to the Beta(mu / sigma, (1 − mu) / sigma) density at (y − ½) / limit.

    It puts nothing on 0, which is left to a `Hurdle`.
    """

    mu: Parameter
    sigma: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOGIT, "sigma": LOG}
    _censored: ClassVar[bool] = False

    def _log_density(self, y: Array, limit: Array) -> Array:
        share = (jnp.clip(y, 1, limit) - 0.5) / limit
        a, b = self.mu / self.sigma, (1 - self.mu) / self.sigma
        return (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share)

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        value = self._log_density(y, limit) - forward_differentiated(_log_total_density)(self, limit)
        return jnp.where(y == 0, -jnp.inf, value), jnp.full_like(y, -jnp.inf)

    def _walk(self, limit: Array) -> Walk:
        total = forward_differentiated(_log_total_density)(self, limit)
        return (), lambda k, state: (
            jnp.where(k == 0, 0, jnp.exp(self._log_density(k, limit) - total)),
            state,
        )


def _log_total_density(family: DiscreteBeta, limit: Array) -> Array:
    def add_day(day: Array, total: Array) -> Array:
        density = family._log_density(day.astype(limit.dtype), limit)
        return jnp.where(day <= limit, jnp.logaddexp(total, density), total)

    days = jnp.max(limit, initial=0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(2), days + 1, add_day, family._log_density(jnp.ones_like(limit), limit))

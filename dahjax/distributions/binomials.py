"""The families that count days out of the `limit` that are left."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from dahjax.distributions.links import LOG, LOGIT, Link, Parameter
from dahjax.distributions.numerics import forward_differentiated, inside_unit_interval
from dahjax.distributions.recurrence import Recurrence


class Binomial(Recurrence):
    """Each of `limit` days counts with probability `mu` (gamlss's BI)."""

    mu: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOGIT}
    _censored: ClassVar[bool] = False

    def _log_zero(self, limit: Array) -> Array:
        return limit * jnp.log1p(-inside_unit_interval(self.mu))

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        mu = inside_unit_interval(self.mu)
        return mu / (1 - mu) * jnp.maximum(limit - k, 0) / (k + 1)


class BetaBinomial(Recurrence):
    """A binomial whose probability is Beta(mu / sigma, (1 − mu) / sigma) (gamlss's BB)."""

    mu: Parameter
    sigma: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOGIT, "sigma": LOG}
    _censored: ClassVar[bool] = False

    def _log_zero(self, limit: Array) -> Array:
        return forward_differentiated(_log_all_days_missed)(self, limit)

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        mu, left = inside_unit_interval(self.mu), jnp.maximum(limit - k, 0)
        return left / (k + 1) * (mu + k * self.sigma) / (1 - mu + jnp.maximum(left - 1, 0) * self.sigma)


def _log_all_days_missed(family: BetaBinomial, limit: Array) -> Array:
    mu = inside_unit_interval(family.mu)

    def miss_day(day: Array, total: Array) -> Array:
        return total + jnp.where(day < limit, jnp.log1p(-mu / (1 + day * family.sigma)), 0)

    days = jnp.max(limit, initial=0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), days, miss_day, jnp.zeros_like(limit))

"""The unbounded count families, right-censored at the limit."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dahjax.distributions.links import LOG, Link, Parameter
from dahjax.distributions.numerics import log1p_over
from dahjax.distributions.recurrence import Recurrence


class Poisson(Recurrence):
    """Poisson days with mean `mu` (gamlss's PO)."""

    mu: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOG}

    def _log_zero(self, limit: Array) -> Array:
        return -self.mu

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        return self.mu / (k + 1)


class NegativeBinomial(Recurrence):
    """A gamma mixture of Poissons, with mean `mu` and variance mu + sigma·mu² (gamlss's NBI)."""

    mu: Parameter
    sigma: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOG, "sigma": LOG}

    def _log_zero(self, limit: Array) -> Array:
        return -self.mu * log1p_over(self.sigma * self.mu)

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        return self.mu / (1 + self.sigma * self.mu) * (1 + k * self.sigma) / (k + 1)


class PoissonInverseGaussian(Recurrence):
    """An inverse Gaussian mixture of Poissons, with mean `mu` and variance mu + sigma·mu² (gamlss's PIG).

    Its tail is heavier than that of the negative binomial with the same variance.
    """

    mu: Parameter
    sigma: Parameter
    _links: ClassVar[dict[str, Link]] = {"mu": LOG, "sigma": LOG}

    def _log_zero(self, limit: Array) -> Array:
        return -2 * self.mu / (1 + jnp.sqrt(1 + 2 * self.sigma * self.mu))

    def _ratio(self, k: Array, previous: Array, limit: Array) -> Array:
        spread = 2 * self.sigma * self.mu
        first = self.mu / jnp.sqrt(1 + spread)
        later = spread / (1 + spread) * (k - 0.5) + first * (first / previous) / jnp.maximum(k, 1)
        return jnp.where(k == 0, first, later / (k + 1))

"""Wrappers that give any family its own chance of zero days."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from dahjax.distributions.base import Distribution, State, Walk
from dahjax.distributions.links import LOGIT, Link, Numbers
from dahjax.distributions.numerics import log1mexp, log_probability
from dahjax.errors import InputError


class ZeroWrapper(Distribution):
    base: Distribution
    p_zero: Any
    _links: ClassVar[dict[str, Link]] = {"p_zero": LOGIT}

    def __post_init__(self) -> None:
        if not isinstance(self.base, Distribution) or "mu" not in self.base._links:
            raise InputError(
                f"The base of {type(self).__name__} is {self.base!r}. "
                "Give one of the plain families, such as Poisson(mu=3.0)."
            )
        super().__post_init__()

    @staticmethod
    def _reweigh(p_zero: Array, log_base_zero: Array) -> tuple[Array, Array]:
        """log P(0), and the log of the factor on the base's other probabilities."""
        raise NotImplementedError

    def _weights(self, limit: Array) -> tuple[Array, Array]:
        """P(0) and that factor without logarithms, which would lose the gradient at `p_zero` 0 and 1."""
        raise NotImplementedError

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        log_base, log_base_zero = self.base._log_probs(y, limit)
        log_zero, log_factor = self._reweigh(self.p_zero, log_base_zero)
        return jnp.where(y == 0, log_zero, log_base + log_factor), log_zero

    def _walk(self, limit: Array) -> Walk:
        start, base_step = self.base._walk(limit)
        zero, factor = self._weights(limit)

        def step(k: Array, state: State) -> tuple[Array, State]:
            mass, state = base_step(k, state)
            return jnp.where(k == 0, zero, factor * mass), state

        return start, step

    def _censored_mass(self, limit: Array) -> Array:
        return self._weights(limit)[1] * self.base._censored_mass(limit)

    def _is_censored(self) -> bool:
        return self.base._is_censored()

    def _parameters(self) -> dict[str, Array]:
        return self.base._parameters() | super()._parameters()

    def _link(self, name: str) -> Link:
        return (self.base._links | self._links)[name]

    def _with_parameter(self, name: str, value: Numbers) -> Self:
        if name in self._links:
            return self._with(**{name: value})
        return self._with(base=self.base._with_parameter(name, value))


class Hurdle(ZeroWrapper):
    """Zero with probability `p_zero`, and otherwise `base` truncated at zero (gamlss's ZA families)."""

    @staticmethod
    def _reweigh(p_zero: Array, log_base_zero: Array) -> tuple[Array, Array]:
        return log_probability(p_zero), log_probability(1 - p_zero) - log1mexp(log_base_zero)

    def _weights(self, limit: Array) -> tuple[Array, Array]:
        return self.p_zero, (1 - self.p_zero) * jnp.exp(-log1mexp(self.base._log_zero(limit)))


class ZeroInflated(ZeroWrapper):
    """An extra zero with probability `p_zero`, and otherwise `base` (gamlss's ZI families)."""

    @staticmethod
    def _reweigh(p_zero: Array, log_base_zero: Array) -> tuple[Array, Array]:
        log_factor = log_probability(1 - p_zero)
        return jnp.logaddexp(log_probability(p_zero), log_factor + log_base_zero), log_factor

    def _weights(self, limit: Array) -> tuple[Array, Array]:
        return self.p_zero + (1 - self.p_zero) * jnp.exp(self.base._log_zero(limit)), 1 - self.p_zero

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        value, log_zero = super()._log_probs(y, limit)
        # This is 0, but has the slope that log(p_zero) loses at 0: the score for zero inflation.
        steepness = jnp.exp(jnp.minimum(-log_zero, -jnp.log(jnp.finfo(y.dtype).tiny)))
        lost = jnp.where(self.p_zero == 0, self.p_zero, 0) * lax.stop_gradient(steepness)
        return jnp.where(y == 0, value + lost, value), log_zero + lost

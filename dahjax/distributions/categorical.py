"""A distribution given day by day, for the protocol stay."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dahjax.distributions.base import Distribution, Walk
from dahjax.distributions.links import LOGIT, Link, Parameter, namespace
from dahjax.distributions.numerics import log_probability
from dahjax.errors import InputError


def _cumulative_logits(probabilities: Array) -> Array:
    """The log odds of more than k days, for each k but the last."""
    xp = namespace(probabilities)
    beyond = xp.cumsum(probabilities[..., ::-1], axis=-1)[..., -2::-1]
    return LOGIT.forward(xp.clip(beyond, 0, 1))


def _from_cumulative_logits(logits: Array) -> Array:
    xp = namespace(logits)
    return xp.maximum(-xp.diff(LOGIT.inverse(logits), axis=-1, prepend=1.0, append=0.0), 0)


CUMULATIVE_LOGIT = Link(
    "cumulative logit", _cumulative_logits, _from_cumulative_logits, LOGIT.allowed, LOGIT.remedy
)


class Categorical(Distribution):
    """`probabilities[..., k]` is the chance of k days. Days beyond the limit are censored at it."""

    probabilities: Parameter
    _links: ClassVar[dict[str, Link]] = {"probabilities": CUMULATIVE_LOGIT}
    _event_axes: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.probabilities) == 0:
            raise InputError(f"probabilities is {self.probabilities!r}. Give one for each day from 0.")
        if not isinstance(self.probabilities, jax.core.Tracer):
            totals = np.ravel(np.asarray(self.probabilities).sum(-1))
            if (wrong := totals[abs(totals - 1) > 1e-5]).size:
                raise InputError(f"probabilities add up to {wrong[0]:g}. Make them add up to 1.")

    def _broadcast(self, *data: ArrayLike) -> tuple[Any, ...]:
        table = jnp.asarray(self.probabilities, jnp.result_type(float, self.probabilities))
        _, *arrays = jnp.broadcast_arrays(table[..., 0], *(jnp.asarray(d, table.dtype) for d in data))
        return jax.tree.map(lambda _: table, self), *arrays

    def _pmfs(self, limit: np.ndarray, size: int) -> np.ndarray:
        chances = np.asarray(self.probabilities)
        within = np.arange(chances.shape[1]) < limit[:, None]
        table = np.zeros((len(limit), size), chances.dtype)
        table[:, : chances.shape[1]] = np.where(within, chances, 0)[:, :size]
        table[np.arange(len(limit)), limit] = np.where(within, 0, chances).sum(1)
        return table / table.sum(1, keepdims=True)

    def _total(self, counts: Callable[[Array, Array], Array], y: Array) -> Array:
        """The chance of the days for which `counts(day, y)`."""
        table = jnp.broadcast_to(self.probabilities, (*y.shape, self.probabilities.shape[-1]))
        days = lax.broadcasted_iota(y.dtype, table.shape, y.ndim)
        return jnp.where(counts(days, y[..., None]), table, 0).sum(-1)

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        mass = jnp.where(y == limit, self._censored_mass(limit), self._total(jnp.equal, y))
        return log_probability(mass), log_probability(self._total(jnp.equal, jnp.zeros_like(y)))

    def _walk(self, limit: Array) -> Walk:
        return (), lambda k, state: (self._total(jnp.equal, jnp.broadcast_to(k, limit.shape)), state)

    def _censored_mass(self, limit: Array) -> Array:
        return self._total(jnp.greater_equal, limit)

    def _cumulative(self, y: Array, limit: Array) -> Array:
        return self._total(jnp.less_equal, y)

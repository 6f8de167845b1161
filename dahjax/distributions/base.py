"""What every distribution of days offers, built from two primitives that a family supplies."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dahjax.distributions.links import Link, Numbers, require
from dahjax.distributions.numerics import forward_differentiated
from dahjax.distributions.pytree import Pytree
from dahjax.errors import InputError
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit

Shape = int | tuple[int, ...]
# A first state, and a step from (k, state) to (P(Y = k), the next state). Censoring is ignored.
State = tuple[Array, ...]
Walk = tuple[State, Callable[[Array, State], tuple[Array, State]]]
_DAYS_AT_ONCE, _FEW_ROWS, _MANY_ROWS = 128, 128, 256
_FEW_NUMBERS = 4096


def as_shape(shape: Shape) -> tuple[int, ...]:
    return (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape)


def checked_days(name: str, days: object) -> Array:
    return require(name, days, lambda d: (d >= 0) & (d == np.floor(d)), "Give whole days, 0 or more.")


class Distribution(Pytree):
    """A count of days on `0..limit`.

    An unbounded family is right-censored, so that `limit` carries P(Y ≥ limit); a binomial family has
    `limit` as its denominator. With `limit = 0` the count is 0. Parameters, `y` and `limit` broadcast.
    """

    _links: ClassVar[dict[str, Link]] = {}
    _censored: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, link in self._links.items():
            self._set_number(name, link.checked(f"{name} of {type(self).__name__}", getattr(self, name)))

    def log_prob(self, y: ArrayLike, limit: ArrayLike) -> Array:
        """log P(Y = y), which is log P(Y ≥ limit) at a censored limit and −inf off `0..limit`."""
        return _log_prob(self, _array(y), checked_days("limit", limit))

    def pmf(self, limit: ArrayLike, *, size: int | None = None) -> Array:
        """P(Y = 0), …, P(Y = size − 1) on a new last axis.

        `size` is the largest limit plus one, and must be given where `limit` is traced.
        """
        limit = checked_days("limit", limit)
        if isinstance(limit, jax.core.Tracer):
            if size is None:
                raise InputError("limit is traced, so the pmf has no known length. Give size as well.")
        else:
            needed = int(np.max(np.asarray(limit))) + 1
            if size is not None and size < needed:
                raise InputError(f"size is {size}, which cuts the pmf short. Give {needed} or more.")
            size = size or needed
        return _pmf(self, limit, size)

    def cdf(self, y: ArrayLike, limit: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        arguments = self, _array(y), checked_days("limit", limit)
        few = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments)) <= _FEW_NUMBERS
        return (_cdf.unoptimised if few else _cdf)(*arguments)

    def sample(self, key: Array, limit: ArrayLike, shape: Shape = ()) -> Array:
        """Integer draws, whose shape is `shape` broadcast with the parameters and `limit`."""
        return _sample(self, key, checked_days("limit", limit), as_shape(shape))

    def _pmfs(self, limit: np.ndarray, size: int) -> np.ndarray:
        """`pmf` in NumPy, for parameters and limits by row. Padding lets a few programs serve all shapes."""
        rows = len(limit)
        at_once = 1 if rows == 1 else _FEW_ROWS if rows <= _FEW_ROWS else _MANY_ROWS
        step = _DAYS_AT_ONCE if rows <= _FEW_ROWS else _DAYS_AT_ONCE // 4  # many rows make padding dear
        days = -(-size // step) * step
        program = _pmf.unoptimised if at_once * days <= _FEW_ROWS * _DAYS_AT_ONCE else _pmf
        leaves, structure = jax.tree.flatten(self)
        tables = []
        for first in range(0, rows, at_once):
            index = np.minimum(np.arange(first, first + at_once), rows - 1)
            block = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
            tables.append(program(block, limit[index].astype(np.int32), days))
        return np.concatenate([np.asarray(table)[:, :size] for table in tables])[:rows]

    def _log_probs(self, y: Array, limit: Array) -> tuple[Array, Array]:
        """log P(Y = y), censored at `limit`, and log P(Y = 0). All arrays share a shape; `limit` ≥ 1."""
        raise NotImplementedError

    def _log_zero(self, limit: Array) -> Array:
        return self._log_probs(jnp.zeros_like(limit), limit)[1]

    def _walk(self, limit: Array) -> Walk:
        return (), lambda k, state: (jnp.exp(self._log_probs(jnp.minimum(k, limit), limit)[0]), state)

    def _censored_mass(self, limit: Array) -> Array:
        """P(Y ≥ limit) in its own right: one minus the rest would lose a small tail."""
        return jnp.exp(self._log_probs(limit, limit)[0])

    def _cumulative(self, y: Array, limit: Array) -> Array:
        """P(Y ≤ y) for `y` below the limit."""
        return forward_differentiated(_mass_up_to)(self, y, limit)

    def _is_censored(self) -> bool:
        return self._censored

    def _broadcast(self, *data: ArrayLike) -> tuple[Any, ...]:
        """This distribution and `data`, all in one shape and in the parameters' float dtype."""
        leaves, structure = jax.tree.flatten(self)
        dtype = jnp.result_type(float, *leaves)
        arrays = jnp.broadcast_arrays(*(jnp.asarray(array, dtype) for array in (*leaves, *data)))
        return jax.tree.unflatten(structure, arrays[: len(leaves)]), *arrays[len(leaves) :]

    def _parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._links}

    def _link(self, name: str) -> Link:
        return self._links[name]

    def _with_parameter(self, name: str, value: Numbers) -> Self:
        return self._with(**{name: value})


def _array(y: ArrayLike) -> Any:
    return y if isinstance(y, jax.Array | int | float) else np.asarray(y)


@cached_jit(cpu_options=QUICK_TO_COMPILE)
def _log_prob(distribution: Distribution, y: Array, limit: Array) -> Array:
    distribution, y, limit = distribution._broadcast(y, limit)
    possible = (y >= 0) & (y <= limit) & (y == jnp.floor(y))
    value, _ = distribution._log_probs(jnp.where(possible, y, 0), jnp.maximum(limit, 1))
    return jnp.where(possible, jnp.where(limit == 0, 0, value), -jnp.inf)


@cached_jit(static="size")  # Small calls are `unoptimised`, and large ones are repeated.
def _pmf(distribution: Distribution, limits: ArrayLike, size: int) -> Array:
    distribution, limit = distribution._broadcast(limits)
    positive_limit = jnp.maximum(limit, 1)
    start, step = distribution._walk(positive_limit)
    days = jnp.arange(size, dtype=limit.dtype)
    _, table = lax.scan(lambda state, k: step(k, state)[::-1], start, days)
    days, limit = lax.expand_dims(days, range(1, table.ndim)), limit[None]
    if distribution._is_censored():
        table = jnp.where(days == limit, distribution._censored_mass(positive_limit)[None], table)
    table = jnp.where(days > limit, 0, jnp.where(limit == 0, 1, table))
    return jnp.moveaxis(table / table.sum(0, keepdims=True), 0, -1)


def _mass_up_to(distribution: Distribution, y: Array, limit: Array) -> Array:
    start, step = distribution._walk(limit)

    def add(k: Array, carry: tuple[Array, State]) -> tuple[Array, State]:
        total, state = carry
        mass, state = step(k.astype(y.dtype), state)
        return total + jnp.where(k <= y, mass, 0), state

    last = jnp.max(y, initial=-1).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), last + 1, add, (jnp.zeros_like(y), start))[0]


@cached_jit(cpu_options=QUICK_TO_COMPILE)
def _cdf(distribution: Distribution, y: Array, limit: Array) -> Array:
    distribution, y, limit = distribution._broadcast(y, limit)
    below_limit = jnp.where(y < limit, y, -1)
    mass = distribution._cumulative(below_limit, jnp.maximum(limit, 1))
    return jnp.where(y >= limit, 1, jnp.where(jnp.isnan(y), jnp.nan, jnp.minimum(mass, 1)))


@cached_jit(static="shape")
def _sample(distribution: Distribution, key: Array, limit: Array, shape: tuple[int, ...]) -> Array:
    distribution, limit = jax.tree.map(lax.stop_gradient, distribution._broadcast(limit))
    shape = jnp.broadcast_shapes(shape, limit.shape)
    positive_limit = jnp.maximum(limit, 1)
    # Scaling by the rounded total keeps rounding error from landing on the limit as impossible draws.
    if distribution._is_censored():
        total = _mass_up_to(distribution, positive_limit - 1, positive_limit)
        total += distribution._censored_mass(positive_limit)
    else:
        total = _mass_up_to(distribution, positive_limit, positive_limit)
    target = jax.random.uniform(key, shape, limit.dtype) * jnp.broadcast_to(total, shape)
    start, step = distribution._walk(positive_limit)

    def pass_day(k: Array, carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        days, passed, state = carry
        mass, state = step(k.astype(limit.dtype), state)
        passed = jnp.where(k < limit, passed + mass, jnp.inf)
        return days + (jnp.broadcast_to(passed, shape) <= target), passed, state

    first = (jnp.zeros(shape, jnp.int32), jnp.zeros_like(limit), start)
    return lax.fori_loop(jnp.int32(0), jnp.max(limit, initial=0).astype(jnp.int32), pass_day, first)[0]

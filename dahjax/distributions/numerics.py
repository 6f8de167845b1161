"""Arithmetic that keeps its digits, and its gradients, at extreme parameters."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Result = TypeVar("Result")


def log_probability(p: Array) -> Array:
    """log p, with a finite gradient at p = 0."""
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf)


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0. It stays finite at 0, where a caller's other branch is taken."""
    return jnp.log(jnp.maximum(-jnp.expm1(x), jnp.finfo(x.dtype).tiny))


def log1p_over(x: Array) -> Array:
    """log(1 + x) / x, by its series near 0, where the derivative of the quotient cancels."""
    small = x < jnp.finfo(x.dtype).eps ** 0.2
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return jnp.where(small, series, jnp.log1p(far) / far)


def inside_unit_interval(p: Array) -> Array:
    """`p` held just off 0 and 1, so that its odds are finite."""
    info = jnp.finfo(p.dtype)
    return jnp.clip(p, info.tiny**0.5, 1 - info.epsneg)


def power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    """2 to a whole power, or 0 where that underflows."""
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 0, 2 * info.maxexp - 2).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << info.nmant, dtype)


def split_exponent(x: Array) -> tuple[Array, Array]:
    """A mantissa and a power of two whose product is x ≥ 0. Cheaper than a logarithm, and exact."""
    info = jnp.finfo(x.dtype)
    biased = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{info.bits}") >> info.nmant
    exponent = jnp.where(x > 0, biased - (info.maxexp - 1), 0).astype(jnp.int32)
    return x * power_of_two(-exponent, x.dtype), exponent


def forward_differentiated(function: Callable[..., Result]) -> Callable[..., Result]:
    """Lets reverse mode through an elementwise `function(parameters, *data)` that holds a while loop.

    Each output depends on one entry of each parameter, so a forward pass for each parameter gives the
    whole Jacobian. All arrays must have one shape. The data are not differentiated.
    """

    def with_partials(parameters: object, *data: Array) -> tuple[Result, list[Result]]:
        leaves, structure = jax.tree.flatten(parameters)

        def along(direction: Array) -> tuple[Result, Result]:
            tangents = [jnp.full_like(leaf, direction[i]) for i, leaf in enumerate(leaves)]
            return jax.jvp(
                lambda p: function(p, *data), (parameters,), (jax.tree.unflatten(structure, tangents),)
            )

        value, stacked = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(leaves), dtype=leaves[0].dtype))
        return value, [jax.tree.map(lambda partials, i=i: partials[i], stacked) for i in range(len(leaves))]

    @jax.custom_jvp
    def differentiable(parameters: object, *data: Array) -> Result:
        return function(parameters, *data)

    @differentiable.defjvp
    def rule(primals: tuple[object, ...], tangents: tuple[object, ...]) -> tuple[Result, Result]:
        value, partials = forward_differentiated(with_partials)(*primals)
        steps = jax.tree.leaves(tangents[0])
        return value, jax.tree.map(lambda *ds: sum(d * t for d, t in zip(ds, steps, strict=True)), *partials)

    return differentiable

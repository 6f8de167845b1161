"""Statistics as standard normal deviates with the same p-value, and those p-values."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri


def standardised(difference: jax.Array, variance: jax.Array) -> jax.Array:
    """`difference` in standard errors, or 0 where it has no variance."""
    flat = variance <= 0
    return jnp.where(flat, 0, difference / jnp.sqrt(jnp.where(flat, 1, variance)))


def z_from_t(t: jax.Array, df: jax.Array) -> jax.Array:
    """Hill's normalising series (Comm. ACM algorithm 395), which needs no incomplete beta function."""
    a = df - 0.5
    b = 48 * a**2
    y = a * jnp.log1p(t**2 / df)
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return jnp.sign(t) * (1 + correction / b) * jnp.sqrt(y)


def z_from_chi_square(q: jax.Array, df: jax.Array) -> jax.Array:
    """The |z| whose two-sided p-value is that of `q` on 0 to 3 degrees of freedom."""
    decay = jnp.exp(-q / 2)
    p_value = jnp.where(df == 2, decay, erfc(jnp.sqrt(q / 2)) + jnp.sqrt(2 * q / math.pi) * decay)
    # Where the p-value would underflow, equate the leading terms of the two tails.
    far = q - jnp.where(df == 2, jnp.log(q * math.pi / 2), 2 * jnp.log(q))
    underflows = q > -1.8 * math.log(jnp.finfo(q.dtype).tiny)
    z = jnp.where(underflows, jnp.sqrt(far), z_from_p_value(jnp.minimum(p_value, 1), "two-sided"))
    return jnp.where(df <= 1, jnp.sqrt(q), z)


def z_from_p_value(p_value: jax.Array, alternative: str) -> jax.Array:
    """The deviate with this p-value (|z| if two-sided), or NaN if it is no probability."""
    z = -ndtri(p_value / 2 if alternative == "two-sided" else p_value)
    return jnp.where((p_value >= 0) & (p_value <= 1), -z if alternative == "less" else z, jnp.nan)


def p_value_from_z(z: jax.Array, alternative: str) -> jax.Array:
    if alternative == "two-sided":
        return erfc(jnp.abs(z) / math.sqrt(2))
    return erfc((z if alternative == "greater" else -z) / math.sqrt(2)) / 2

"""A trust-region Newton method in the form of an optax optimiser, and the loop that runs it to a verdict."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.links import namespace

STATUSES = ("converged", "iteration limit", "stalled", "not finite")
CONVERGED, ITERATION_LIMIT, STALLED, NOT_FINITE = range(4)

ETA_BOUND = 30.0
"""Linear predictors are cut here, where a probability is 1 in all but its last three digits."""

MAX_ITERATIONS = 300
_DECREMENT_TOLERANCE = 1e-8
_CURVATURE_TOLERANCE = 1e-5
_CURVATURE_FLOOR = 1e-10
_CREEPING_CURVATURE, _CREEPING_STEP = 1e-2, 0.1
_SMALLEST_RADIUS = 1e-9
_ROUNDING = 1e-13


class NewtonState(NamedTuple):
    """The best point so far, and the step on trial from it."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    radius: Array
    reach: Array
    promised: Array
    at_minimum: Array


def newton_start(params: Array | np.ndarray) -> NewtonState:
    xp = namespace(params)
    zero = xp.zeros((), params.dtype)
    square = xp.zeros(params.shape * 2, params.dtype)
    return NewtonState(
        xp.asarray(params), zero + jnp.inf, xp.zeros_like(params), square, zero + 1, zero, zero, zero > 0
    )


def newton_update(
    gradient: Array, state: NewtonState, params: Array, *, value: Array, hessian: Array
) -> tuple[Array, NewtonState]:
    """A Newton step along each eigenvector of the Hessian, -gradient / |curvature|, cut to a radius.

    `value` and `hessian` are those at `params`. If they are no better than the best so far, the update leads
    back to a shorter step from the best point, so a caller evaluates its loss in one place only. The state is
    `at_minimum` when the Newton decrement is negligible and no direction curves downwards.
    """
    gain = state.value - value
    noise = _ROUNDING * jnp.abs(value)
    accepted = jnp.isfinite(value + gradient.sum() + hessian.sum()) & (gain >= -noise)
    point, value, gradient, hessian = jax.tree.map(
        partial(jnp.where, accepted), (params, value, gradient, hessian), state[:4]
    )
    radius = jnp.where(
        accepted & (gain + noise >= 0.25 * state.promised),
        jnp.maximum(state.radius, 2 * state.reach * (gain >= 0.75 * state.promised)),
        state.reach / 3,
    )
    curvature, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    slope = gradient @ axes
    newton = -slope / jnp.maximum(jnp.abs(curvature), _CURVATURE_FLOOR)
    step = jnp.clip(newton, -radius, radius)
    promised = -jnp.sum(step * (slope + 0.5 * jnp.abs(curvature) * step))
    # Towards a boundary the loss decays exponentially, and Newton would creep there one unit at a time.
    creeping = (jnp.abs(curvature) < _CREEPING_CURVATURE) & (jnp.abs(newton) > _CREEPING_STEP)
    step = jnp.clip(jnp.where(creeping, 3 * newton, newton), -radius, radius)
    at_minimum = (-slope @ newton < _DECREMENT_TOLERANCE + noise) & (curvature[0] > -_CURVATURE_TOLERANCE)
    state = NewtonState(point, value, gradient, hessian, radius, jnp.abs(step).max(), promised, at_minimum)
    return point + axes @ step - params, state


class Minimum(NamedTuple):
    point: Array
    value: Array
    hessian: Array
    status: Array
    iterations: Array


def unfinished(state: NewtonState, iterations: Array | int, limit: int = MAX_ITERATIONS) -> Array:
    return ~state.at_minimum & (state.radius > _SMALLEST_RADIUS) & (iterations < limit)


def verdict(state: NewtonState, iterations: Array | int, limit: int = MAX_ITERATIONS) -> Minimum:
    xp = namespace(state.value)
    status = xp.where(iterations < limit, STALLED, ITERATION_LIMIT)
    status = xp.where(xp.isfinite(state.value), xp.where(state.at_minimum, CONVERGED, status), NOT_FINITE)
    return Minimum(state.point, state.value, state.hessian, status, xp.asarray(iterations))


def minimise(derivatives: Callable[[Array], tuple[Array, Array, Array]], start: Array) -> Minimum:
    """Minimise a loss, given the function that returns its value, gradient and Hessian."""

    def iterate(carry: tuple[Array, NewtonState, Array]) -> tuple[Array, NewtonState, Array]:
        params, state, iterations = carry
        value, gradient, hessian = derivatives(params)
        updates, state = newton_update(gradient, state, params, value=value, hessian=hessian)
        return params + updates, state, iterations + 1

    _, state, iterations = jax.lax.while_loop(
        lambda carry: unfinished(*carry[1:]), iterate, (start, newton_start(start), jnp.int32(0))
    )
    return verdict(state, iterations)

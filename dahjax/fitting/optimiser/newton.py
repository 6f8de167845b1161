"""A trust-region Newton method in the form of an optax optimiser, and the loop that runs it to a verdict."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.links import namespace

Numbers = Array | np.ndarray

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


def newton_start(params: Numbers) -> NewtonState:
    xp = namespace(params)
    zero = xp.zeros(params.shape[:-1], params.dtype)
    square = xp.zeros(params.shape + params.shape[-1:], params.dtype)
    return NewtonState(
        xp.asarray(params), zero + np.inf, xp.zeros_like(params), square, zero + 1, zero, zero, zero > 0
    )


def newton_update(
    gradient: Numbers, state: NewtonState, params: Numbers, *, value: Numbers, hessian: Numbers
) -> tuple[Array, NewtonState]:
    """A Newton step along each eigenvector of the Hessian, -gradient / |curvature|, cut to a radius.

    `value` and `hessian` are those at `params`. If they are no better than the best so far, the update leads
    back to a shorter step from the best point, so a caller evaluates its loss in one place only. The state is
    `at_minimum` when the Newton decrement is negligible and no direction curves downwards.
    Leading axes hold separate problems.
    """
    xp = namespace(params)
    gain = state.value - value
    noise = _ROUNDING * xp.abs(value)
    accepted = xp.isfinite(value + gradient.sum(-1) + hessian.sum((-2, -1))) & (gain >= -noise)
    point, value, gradient, hessian = (
        xp.where(accepted, new.T, old.T).T
        for new, old in zip((params, value, gradient, hessian), state[:4], strict=True)
    )
    radius = xp.where(
        accepted & (gain + noise >= 0.25 * state.promised),
        xp.maximum(state.radius, 2 * state.reach * (gain >= 0.75 * state.promised)),
        state.reach / 3,
    )
    curvature, axes = np.linalg.eigh(hessian) if xp is np else xp.linalg.eigh(hessian, symmetrize_input=False)
    slope, cut = (gradient[..., None, :] @ axes)[..., 0, :], radius[..., None]
    newton = -slope / xp.maximum(xp.abs(curvature), _CURVATURE_FLOOR)
    step = xp.clip(newton, -cut, cut)
    promised = -xp.sum(step * (slope + 0.5 * xp.abs(curvature) * step), -1)
    # Towards a boundary the loss decays exponentially, and Newton would creep there one unit at a time.
    creeping = (xp.abs(curvature) < _CREEPING_CURVATURE) & (xp.abs(newton) > _CREEPING_STEP)
    step = xp.clip(xp.where(creeping, 3 * newton, newton), -cut, cut)
    decrement = -xp.sum(slope * newton, -1)
    at_minimum = (decrement < _DECREMENT_TOLERANCE + noise) & (curvature[..., 0] > -_CURVATURE_TOLERANCE)
    state = NewtonState(point, value, gradient, hessian, radius, xp.abs(step).max(-1), promised, at_minimum)
    return point + (axes @ step[..., None])[..., 0] - params, state


class Minimum(NamedTuple):
    point: Array
    value: Array
    hessian: Array
    status: Array
    iterations: Array


def unfinished(state: NewtonState, iterations: Numbers | int, limit: int = MAX_ITERATIONS) -> Array:
    return ~state.at_minimum & (state.radius > _SMALLEST_RADIUS) & (iterations < limit)


def verdict(state: NewtonState, iterations: Numbers | int, limit: int = MAX_ITERATIONS) -> Minimum:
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

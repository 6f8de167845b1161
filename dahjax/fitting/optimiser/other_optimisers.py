"""A user's optax optimiser in place of Newton's method, held to Newton's test of convergence."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from dahjax.errors import InputError
from dahjax.fitting.optimiser.compiled_newton import (
    Kernel,
    Regression,
    derivatives_for,
    each_member,
    loss_derivatives,
)
from dahjax.fitting.optimiser.newton import Minimum, NewtonState, newton_start, newton_update, verdict
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

MOST_STEPS = 10_000


def checked_optimiser(optimiser: object) -> "GradientTransformation | None":
    if optimiser is None:
        return None
    import optax

    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(f"optimiser is {optimiser!r:.60}. Give an optax optimiser, such as optax.lbfgs().")
    return optimiser


@cached_jit(static=("kernel", "on_cpu", "optimiser"), cpu_options=QUICK_TO_COMPILE)
def fit_batch_by(
    kernel: Kernel,
    on_cpu: bool,
    data: Regression,
    weights: Array,
    starts: Array,
    count: Array,
    optimiser: "GradientTransformation",
) -> Minimum:
    """`fit_batch` by `optimiser`. It sees the mean loss of a patient, so learning rates suit any pilot."""
    import optax

    steps, of_rows = optax.with_extra_args_support(optimiser), derivatives_for(kernel, on_cpu)

    def fit_one(weights: Array, start: Array) -> Minimum:
        derivatives, patients = (
            partial(loss_derivatives, of_rows, data, weights),
            jnp.maximum(weights.sum(), 1),
        )

        @jax.custom_jvp
        def mean_loss(point: Array) -> Array:
            return derivatives(point)[0] / patients

        @mean_loss.defjvp
        def _(points: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
            value, gradient, _ = derivatives(*points)
            return value / patients, gradient @ moves[0] / patients

        Carry = tuple[Array, "OptState", NewtonState, Array]

        def iterate(carry: Carry) -> Carry:
            point, state, _, taken = carry
            value, gradient, hessian = derivatives(point)
            judged = newton_update(gradient, newton_start(point), point, value=value, hessian=hessian)[1]
            slope = gradient / patients
            move, state = steps.update(
                slope, state, point, value=value / patients, grad=slope, value_fn=mean_loss
            )
            return point + move, state, judged, taken + 1

        def unfinished(carry: Carry) -> Array:
            _, _, judged, taken = carry
            return (taken == 0) | (jnp.isfinite(judged.value) & ~judged.at_minimum & (taken < MOST_STEPS))

        first = (start, steps.init(start), newton_start(start), jnp.int32(0))
        return verdict(*jax.lax.while_loop(unfinished, iterate, first)[2:], MOST_STEPS)

    return each_member(fit_one, weights, starts, count)

"""The compiled program of a fit with covariates: Newton's method on a regression of padded, fixed shape.

A log-likelihood is elementwise in a few linear predictors, so its first and second derivatives in those give
the exact gradient and Hessian of any number of coefficients. Rows, coefficients and problems are padded to a
few sizes and loops stop at the true counts, so padding costs no arithmetic and formulas cause no compiling.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dahjax.fitting.optimiser.newton import Minimum, minimise
from dahjax.runtime.compiling import QUICK_TO_COMPILE, as_one_kernel, cached_jit, default_device, runs_on_cpu

BATCH = 16
_BLOCKS = 32
_LARGEST_BLOCK = 256
_MOST_ROWS_ON_CPU = 2**16


class Kernel(Protocol):
    """A hashable log-likelihood of each row. `variant` chooses among its forms at run time."""

    def __call__(self, etas: Array, y: Array, limit: Array, variant: Array) -> Array: ...


class Regression(NamedTuple):
    """Rows in blocks. `owner[k, p]` is 1 if coefficient p belongs to linear predictor k."""

    basis: ArrayLike  # (blocks, rows, coefficients)
    y: ArrayLike  # (blocks, rows)
    limit: ArrayLike  # (blocks, rows)
    owner: ArrayLike  # (predictors, coefficients)
    blocks: ArrayLike  # How many hold data.
    variant: ArrayLike


def padded_shape(rows: int, coefficients: int) -> tuple[int, int, int]:
    """Blocks, rows in a block and coefficients of the smallest program that holds a regression."""
    # A small pilot's cost is compiling, so one width serves it. A large one's is arithmetic.
    capacity, width = 1024, 32 if rows <= 1024 else 16
    while capacity < rows:
        capacity *= 8 if capacity < 2**16 else 2
    while width < coefficients:
        width *= 2
    block = min(capacity // _BLOCKS, _LARGEST_BLOCK)
    return capacity // block, block, width


def batch_size(data: Regression) -> int:
    """How many fits one call makes. Beyond the smallest shape, a call costs nothing beside one fit."""
    return BATCH if np.shape(data.basis) == padded_shape(0, 0) else 1


def row_derivatives(
    kernel: Kernel, etas: Array, y: Array, limit: Array, variant: Array
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, and its slope and curvature in the linear predictors."""

    def first(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        def rows(shift: Array) -> tuple[Array, Array]:
            values = kernel(etas + shift[:, None], y, limit, variant)
            return values, values

        slope, values = jax.jacfwd(rows, has_aux=True)(shift)
        return slope, (values, slope)

    curvature, (values, slope) = jax.jacfwd(first, has_aux=True)(jnp.zeros(len(etas), etas.dtype))
    return values, slope, curvature


def _row_by_row(
    kernel: Kernel, etas: Array, y: Array, limit: Array, variant: Array
) -> tuple[Array, Array, Array]:
    """The same in scalar code, where each row's recurrence stops at its own day."""
    rows = (etas.T[:, :, None], y[:, None], limit[:, None])
    results = jax.lax.map(lambda row: row_derivatives(kernel, row[0], row[1], row[2], variant), rows)
    return jax.tree.map(lambda result: result[:, 0], results)


def derivatives_for(kernel: Kernel, on_cpu: bool) -> Callable[..., tuple[Array, Array, Array]]:
    """`row_derivatives` of `kernel`, in the form that suits the device."""
    return as_one_kernel(partial(_row_by_row, kernel)) if on_cpu else partial(row_derivatives, kernel)


def loss_derivatives(
    of_rows: Callable[..., tuple[Array, Array, Array]], data: Regression, weights: Array, point: Array
) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient and its Hessian."""
    basis, y, limit, owner, blocks, variant = map(jnp.asarray, data)

    def add_block(block: Array, totals: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, weight = owner[:, None, :] * basis[block][None], weights[block]
        # A row that a resample left out becomes padding, which is quick and always finite.
        days, last = jnp.where(weight > 0, y[block], 0), jnp.where(weight > 0, limit[block], 1)
        values, slope, curvature = of_rows(columns @ point, days, last, variant)
        weighted = jnp.einsum("rkl,lp->krp", weight[:, None, None] * curvature, owner) * basis[block][None]
        return (
            totals[0] - weight @ values,
            totals[1] - jnp.einsum("rk,krp->p", weight[:, None] * slope, columns),
            totals[2] - jnp.einsum("krp,krq->pq", columns, weighted),
        )

    # Padded coefficients get unit curvature and no slope, so they stay at zero.
    start = (jnp.zeros((), point.dtype), jnp.zeros_like(point), jnp.diag(1 - owner.sum(axis=0)))
    return jax.lax.fori_loop(0, blocks, add_block, start)


@cached_jit(static=("kernel", "on_cpu"), cpu_options=QUICK_TO_COMPILE)
def fit_batch(
    kernel: Kernel, on_cpu: bool, data: Regression, weights: Array, starts: Array, count: Array
) -> Minimum:
    """Fit the first `count` pairs of row weights and starting point."""
    of_rows = derivatives_for(kernel, on_cpu)

    def fit_one(weights: Array, start: Array) -> Minimum:
        return minimise(partial(loss_derivatives, of_rows, data, weights), start)

    return each_member(fit_one, weights, starts, count)


def each_member(
    fit_one: Callable[[Array, Array], Minimum], weights: Array, starts: Array, count: Array
) -> Minimum:
    """They run in turn: under `vmap` all would wait for the slowest, which is often ten times the median."""

    def fill(member: Array, results: Minimum) -> Minimum:
        result = fit_one(weights[member], starts[member])
        return jax.tree.map(lambda every, one: every.at[member].set(one), results, result)

    batch, width = starts.shape
    counters = jnp.zeros(batch, jnp.int32)
    values, hessians = jnp.zeros(batch, starts.dtype), jnp.zeros((batch, width, width), starts.dtype)
    return jax.lax.fori_loop(0, count, fill, Minimum(starts, values, hessians, counters, counters))


@contextmanager
def in_float64_for(rows: int) -> Iterator[None]:
    """A small fit is a long chain of tiny float64 steps, the worst work for an accelerator: use the CPU."""
    device = default_device()
    if device.platform != "cpu" and rows <= _MOST_ROWS_ON_CPU:
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU
            device = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(), jax.default_device(device):
        yield


def run(
    kernel: Kernel,
    data: Regression,
    weights: np.ndarray,
    starts: np.ndarray,
    program: Callable[..., Minimum] = fit_batch,
) -> Minimum:
    """`program` on up to `batch_size` rows of `weights` and `starts`. They and the results are unpadded."""
    blocks, block, width = np.shape(data.basis)
    (count, used), batch = starts.shape, batch_size(data)
    padded_weights, padded_starts = np.zeros((batch, blocks * block)), np.zeros((batch, width))
    padded_weights[:count, : weights.shape[1]] = weights
    padded_starts[:count, :used] = starts
    arguments = (data, padded_weights.reshape(batch, blocks, block), padded_starts, np.int32(count))
    with in_float64_for(blocks * block):
        results = program(kernel, runs_on_cpu(), *arguments)
    point, value, hessian, status, iterations = (np.asarray(each)[:count] for each in results)
    return Minimum(point[:, :used], value, hessian[:, :used, :used], status, iterations)  # type: ignore[arg-type]

"""Each row's log-likelihood and its derivatives, for algebra that is done in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.fitting.optimiser.compiled_newton import Kernel, derivatives_for, in_float64_for
from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit, runs_on_cpu

_BLOCKS, _BLOCK = 64, 64


@cached_jit(static=("kernel", "on_cpu"), cpu_options=QUICK_TO_COMPILE)
def _derive_blocks(
    kernel: Kernel, on_cpu: bool, etas: Array, y: Array, limit: Array, variant: Array, blocks: Array
) -> tuple[Array, ...]:
    """`row_derivatives` of the first `blocks` blocks. The shapes are fixed, so a kernel compiles once."""

    def fill(block: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        found = derivatives_for(kernel, on_cpu)(etas[block].T, y[block], limit[block], variant)
        return tuple(every.at[block].set(one) for every, one in zip(results, found, strict=True))

    empty = tuple(jnp.zeros(y.shape + etas.shape[-1:] * order, etas.dtype) for order in range(3))
    return jax.lax.fori_loop(0, blocks, fill, empty)


def _in_blocks(values: np.ndarray) -> np.ndarray:
    padded = np.empty((_BLOCKS * _BLOCK, *values.shape[1:]), values.dtype)
    padded[: len(values)], padded[len(values) :] = values, values[-1]
    return padded.reshape(_BLOCKS, _BLOCK, *values.shape[1:])


def derivatives_at(
    response: Response, etas: np.ndarray, y: np.ndarray, limit: np.ndarray, order: int = 2
) -> list[np.ndarray]:
    """The log-likelihood at `etas` of (rows, parameters), then its derivatives in those up to `order`."""
    slots = np.array(response.slots)
    every = np.zeros((len(etas), response.predictors))
    every[:, slots] = etas
    columns, pieces = (every, y.astype(np.int32), limit.astype(np.int32)), []
    for first in range(0, len(y), _BLOCKS * _BLOCK):
        chunk = [values[first : first + _BLOCKS * _BLOCK] for values in columns]
        size = len(chunk[0])
        arguments = (*map(_in_blocks, chunk), response.variant, np.int32(-(-size // _BLOCK)))
        with in_float64_for(_BLOCKS * _BLOCK):
            found = _derive_blocks(response.kernel, runs_on_cpu(), *arguments)[: order + 1]  # type: ignore[arg-type]
        pieces.append([np.asarray(each).reshape(-1, *each.shape[2:])[:size] for each in found])
    joined = map(np.concatenate, zip(*pieces, strict=True))
    if np.array_equal(slots, range(response.predictors)):
        return list(joined)
    return [each[np.ix_(np.arange(len(each)), *[slots] * (each.ndim - 1))] for each in joined]

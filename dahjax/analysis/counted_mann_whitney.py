"""The Mann-Whitney test for users who hold histograms."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dahjax.analysis.deviates import p_value_from_z
from dahjax.analysis.histogram import Histogram, Settings
from dahjax.analysis.mann_whitney import mann_whitney_z, rank_sum_moments
from dahjax.analysis.registry import checked_alternative
from dahjax.errors import InputError
from dahjax.runtime.compiling import cached_jit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MannWhitney:
    """`statistic` is U: the pairs in which the treated patient does better, with a tie as half."""

    statistic: NDArray[np.float64] | jax.Array
    p_value: NDArray[np.float64] | jax.Array


@cached_jit(static="alternative")
def _tested(control_counts: jax.Array, treated_counts: jax.Array, alternative: str) -> MannWhitney:
    dtype = jnp.promote_types(jnp.result_type(control_counts, treated_counts, float), jnp.float32)
    control, treated = (
        Histogram.from_counts(counts.astype(dtype))
        for counts in jnp.broadcast_arrays(control_counts, treated_counts)
    )
    excess, variance = rank_sum_moments(control, treated)
    p_value = p_value_from_z(mann_whitney_z(control, treated, Settings(alternative)), alternative)
    return MannWhitney(excess + control.total * treated.total / 2, jnp.where(variance == 0, 1, p_value))


def _checked_counts(name: str, counts: ArrayLike) -> NDArray[np.float64] | jax.Array:
    remedy = "Give the number of patients with each outcome, worst first, on the last axis."
    if isinstance(counts, jax.core.Tracer):
        values: NDArray[np.float64] | jax.Array = counts
    else:
        try:
            values = np.asarray(counts, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers. {remedy}") from error
        wrong = ~np.isfinite(values) | (values < 0) | (values != np.round(values))
        if wrong.any():
            raise InputError(f"{name} holds {values[wrong][0]:g}, which is not a count. {remedy}")
    if values.ndim == 0 or values.shape[-1] == 0:
        raise InputError(f"{name} has shape {values.shape}. {remedy}")
    if isinstance(values, np.ndarray) and not values.any(axis=-1).all():
        raise InputError(f"{name} has a histogram with no patients. Each arm needs at least one.")
    return values


def mann_whitney(
    control_counts: ArrayLike, treated_counts: ArrayLike, *, alternative: str = "two-sided"
) -> MannWhitney:
    """The asymptotic Mann-Whitney test, with tie and continuity corrections, from two histograms.

    The last axis counts the patients with each outcome, worst first, and other axes broadcast. The
    result is that of `scipy.stats.mannwhitneyu(treated, control, method="asymptotic")` on the patients,
    so "greater" means that treated patients do better. If all are tied, the p-value is 1.
    Arrays give NumPy float64. Under `jax.jit` or `jax.vmap` the caller's precision holds.

    >>> mann_whitney([10, 20, 5], [4, 15, 16]).p_value.round(4)
    np.float64(0.0036)
    """
    alternative = checked_alternative(alternative)
    control = _checked_counts("control_counts", control_counts)
    treated = _checked_counts("treated_counts", treated_counts)
    batches = zip(control.shape[-2::-1], treated.shape[-2::-1], strict=False)
    if control.shape[-1] != treated.shape[-1] or any(a != b and 1 not in (a, b) for a, b in batches):
        raise InputError(
            f"control_counts has shape {control.shape} and treated_counts {treated.shape}. Give histograms "
            "over the same outcomes, not one value for each patient (see numpy.bincount and its minlength)."
        )
    if isinstance(control, jax.core.Tracer) or isinstance(treated, jax.core.Tracer):
        return _tested(control, treated, alternative)
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        return jax.tree.map(lambda values: np.asarray(values)[()], _tested(control, treated, alternative))

"""The coefficient that gives an effect, by bisection on the exact pmf."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dahjax.models.base import Model, mean_of, quantile_of
from dahjax.models.batching import map_members

# Outward from no effect, on the log or logit scale. A scan comes before the bisection because an effect
# need not be monotone in a coefficient, as with a dispersion; the solution nearest 0 is the one wanted.
_DISTANCES = np.concatenate([[0], np.geomspace(0.02, 20, 23)])
SCANNED = np.stack([-_DISTANCES, _DISTANCES])
_HALVINGS = 34
_NARROWEST_BAND = 1e-8


def win_probability(control: Array, treated: Array) -> Array:
    """The chance that a treated patient has more days than a control, with a tie as half."""
    return jnp.sum(treated * (jnp.cumsum(control, axis=-1) - control / 2), axis=-1)


MEASURES: dict[str, Callable[[Array, Array], Array]] = {
    "median_difference": lambda control, treated: quantile_of(treated, 0.5) - quantile_of(control, 0.5),
    "mean_difference": lambda control, treated: mean_of(treated) - mean_of(control),
    "win_probability": win_probability,
}
NO_EFFECT = {"median_difference": 0.0, "mean_difference": 0.0, "win_probability": 0.5}


def table_cells(model: Model) -> int:
    """About the size of the largest array behind the model's pmf."""
    members = max(np.size(leaf) for leaf in jax.tree.leaves(model))
    return members * (model.window + 1) ** 2  # type: ignore[attr-defined]


def _pmfs_along(model: Model, parameter: str) -> Callable[[Array], Array]:
    return partial(map_members, model._pmf_along(parameter), cells=table_cells(model))


def _values(measure: str, control: Array, treated: Array) -> Array:
    return MEASURES[measure](jnp.broadcast_to(control, treated.shape), treated).astype(control.dtype)


def effects_at(model: Model, parameter: str, measure: str, coefficients: np.ndarray) -> np.ndarray:
    """The effect of each coefficient. The solver's own scan finds them, which spares compiling again."""
    room = SCANNED[:, 1:].size
    padded = np.resize(coefficients, -(-coefficients.size // room) * room).reshape(-1, 2, room // 2)
    grids = np.pad(padded, [(0, 0), (0, 0), (1, 0)])
    scans = [np.asarray(_solve(model, parameter, measure, np.zeros(1), 0, grid)[3]) for grid in grids]
    return np.array(scans)[..., 1:].ravel()[: coefficients.size]


def _first(flags: Array) -> Array:
    """The first true position on the last axis, or its length."""
    return jnp.where(flags.any(-1), flags.argmax(-1), flags.shape[-1])


def _brackets(scanned: Array, target: Array, null: float, stepped: bool) -> tuple[Array, Array]:
    """For each edge, the side of 0 and the first scanned step beyond it: near edge, then far edge."""
    progress = jnp.sign(target - null) * (scanned - target)
    entered = _first(progress >= 0)
    # If both sides pass the target in the same step, a straight line says which does so first.
    before, after = (progress[np.arange(2), jnp.clip(entered, 1, len(_DISTANCES) - 1) - k] for k in (1, 0))
    side = jnp.argmin(entered + jnp.where(after > before, before / (before - after), 1))
    if not stepped:
        return side[None], entered[side][None]
    left = _first((scanned[side] != target) & (jnp.arange(scanned.shape[1]) >= entered[side]))
    # The band of no effect has an edge on each side.
    sides = jnp.where(target == null, jnp.arange(2), side)
    return sides, jnp.where(target == null, _first(scanned != target), jnp.stack([entered[side], left]))


def solve(
    model: Model, parameter: str, measure: str, targets: ArrayLike, halvings: int = _HALVINGS
) -> tuple[Array, Array, Array]:
    """The lowest and highest coefficient that give each target, and whether they define an effect.

    They are equal for a smooth measure, NaN for a target out of reach or jumped over, and one is infinite
    for a band with no far edge. Call it in float64. One program serves any number of `halvings`.
    """
    return _solve(model, parameter, measure, targets, halvings, SCANNED)[:3]


@partial(jax.jit, static_argnames=("parameter", "measure"))
def _solve(
    model: Model, parameter: str, measure: str, targets: Array, halvings: Array, grid: Array
) -> tuple[Array, Array, Array, Array]:
    pmfs_at, null, stepped = _pmfs_along(model, parameter), NO_EFFECT[measure], measure == "median_difference"
    pmfs = pmfs_at(grid)
    control, shape, targets = pmfs[0, 0], jnp.shape(targets), jnp.ravel(targets).astype(pmfs.dtype)
    scanned = _values(measure, control, pmfs).at[:, 0].set(null)
    sides, steps = jax.vmap(lambda target: _brackets(scanned, target, null, stepped))(targets)
    target = targets[:, None]
    near_edge = (jnp.arange(steps.shape[1]) == 0)[None, :] & (target != null)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, outer = bracket
        middle = (inner + outer) / 2
        excess = _values(measure, control, pmfs_at(middle)) - target
        progress = jnp.sign(target - null) * excess
        left_band = jnp.where((steps == steps[:, :1]) & (target != null), progress > 0, excess != 0)
        beyond = jnp.where(near_edge, progress >= 0, left_band)
        return jnp.where(beyond, inner, middle), jnp.where(beyond, middle, outer)

    last = grid.shape[1] - 1
    start = (grid[sides, jnp.clip(steps - 1, 0, last)], grid[sides, jnp.minimum(steps, last)])
    inner, outer = lax.fori_loop(0, halvings, halve, start)
    edges = jnp.where(steps > last, (2 * sides - 1) * jnp.inf, (inner + outer) / 2)
    lower, upper = edges.min(1), edges.max(1)
    found = (steps[:, 0] <= last) & (upper - lower > _NARROWEST_BAND if stepped else True) | (targets == null)
    lower, upper = (jnp.where(found, edge, jnp.nan).reshape(shape) for edge in (lower, upper))
    return lower, upper, jnp.isfinite(upper - lower) | (targets == null).reshape(shape), scanned

"""The coefficients that give many effects, by bisection on the exact pmf in one pure JAX program."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dahjax.controls.tabulated import Tabulated
from dahjax.distributions.categorical import Categorical
from dahjax.effects.kinds import members_of
from dahjax.effects.model_parts import (
    WithStay,
    followed_days,
    rebuilt,
    stay_part,
    stay_ratio_for,
    whole_stays,
)
from dahjax.effects.odds import with_odds
from dahjax.effects.search import DISTANCES, NARROWEST_BAND, NO_EFFECT
from dahjax.errors import InputError
from dahjax.models.base import Model, mean_of, quantile_of
from dahjax.models.batching import map_members
from dahjax.models.mixture import weighted_sum
from dahjax.models.strata import require_one_arm, strata_of
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit

SCANNED = np.stack([-DISTANCES, DISTANCES])
_HALVINGS = 34
Value = TypeVar("Value")


def win_probability(control: Array, treated: Array) -> Array:
    """The chance that a treated patient has more days than a control, with a tie as half."""
    return jnp.sum(treated * (jnp.cumsum(control, axis=-1) - control / 2), axis=-1)


MEASURES: dict[str, Callable[[Array, Array], Array]] = {
    "median_difference": lambda control, treated: quantile_of(treated, 0.5) - quantile_of(control, 0.5),
    "mean_difference": lambda control, treated: mean_of(treated) - mean_of(control),
    "win_probability": win_probability,
}


def table_cells(model: Model) -> int:
    """About the size of the largest array behind the model's pmf."""
    if isinstance(model, Tabulated):
        return model.window + 1
    members = max(np.size(leaf) for leaf in jax.tree.leaves(model))
    return members * (model.window + 1) ** 2  # type: ignore[attr-defined]


def _along_stay(arm: Model) -> Callable[[Array], Array]:
    members = members_of(arm)
    if not isinstance(members, WithStay):
        raise InputError(
            f"Only a model's stay can be traced, and this is {type(arm).__name__}. Use calibrate."
        )
    part, size = stay_part(members), followed_days(members.window)
    whole = whole_stays(getattr(members, part), members.window - members.min_stay, size)
    kernel = stay_ratio_for(members.window, size).traced_chances
    return lambda c: rebuilt(
        arm, **{part: Categorical(jnp.matmul(whole, kernel(c), precision="highest"))}
    ).pmf()


def _pmf_along(model: Model, parameter: str) -> Callable[[Array], Array]:
    if parameter == "odds":
        return partial(with_odds, model.pmf())
    if parameter != "stay":
        return model._pmf_along(parameter)
    arms, shares = strata_of(model)
    pmfs = [_along_stay(arm) for arm in arms]
    return lambda c: weighted_sum(jnp.asarray(shares), jnp.stack([pmf(c) for pmf in pmfs]))


def _pmfs_along(model: Model, parameter: str) -> Callable[[Array], Array]:
    return partial(map_members, _pmf_along(model, parameter), cells=table_cells(model))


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
    before, after = (progress[np.arange(2), jnp.clip(entered, 1, len(DISTANCES) - 1) - k] for k in (1, 0))
    side = jnp.argmin(entered + jnp.where(after > before, before / (before - after), 1))
    if not stepped:
        return side[None], entered[side][None]
    left = _first((scanned[side] != target) & (jnp.arange(scanned.shape[1]) >= entered[side]))
    # The band of no effect has an edge on each side.
    sides = jnp.where(target == null, jnp.arange(2), side)
    return sides, jnp.where(target == null, _first(scanned != target), jnp.stack([entered[side], left]))


def solve(
    model: Model, parameter: str, measure: str, targets: ArrayLike, halvings: ArrayLike = _HALVINGS
) -> tuple[Array, Array, Array]:
    """The lowest and highest coefficient that give each target, and whether they define an effect.

    They are equal for a smooth measure, NaN for a target out of reach or jumped over, and one is infinite
    for a band with no far edge. Call it in float64. One program serves any number of `halvings`.
    """
    return _solve(model, parameter, measure, targets, halvings, SCANNED)[:3]


@cached_jit(static=("parameter", "measure"), cpu_options=QUICK_TO_COMPILE)
def _solve(
    model: Model, parameter: str, measure: str, targets: ArrayLike, halvings: ArrayLike, grid: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    pmfs_at, null, stepped = _pmfs_along(model, parameter), NO_EFFECT[measure], measure == "median_difference"
    pmfs = pmfs_at(grid := jnp.asarray(grid))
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
    found = (steps[:, 0] <= last) & (upper - lower > NARROWEST_BAND if stepped else True) | (targets == null)
    lower, upper = (jnp.where(found, edge, jnp.nan).reshape(shape) for edge in (lower, upper))
    return lower, upper, jnp.isfinite(upper - lower) | (targets == null).reshape(shape), scanned


@cached_jit(static=("parameter", "measure"), cpu_options=QUICK_TO_COMPILE)
def solved_with_pmfs(
    model: Model, parameter: str, measure: str, target: ArrayLike, other: ArrayLike, halvings: ArrayLike
) -> tuple[Array, Array]:
    """The coefficient for `target` or NaN, and by (arm, stratum, day) the pmfs at 0, at `other` and at it."""
    lower, upper, reached = solve(model, parameter, measure, target, halvings)
    found = jnp.where(reached, (lower + upper) / 2, 0)
    coefficients = jnp.stack([0, other, found])
    pmfs = [_pmfs_along(arm, parameter)(coefficients) for arm in strata_of(model)[0]]
    return jnp.where(reached, found, jnp.nan), jnp.stack(pmfs, axis=1)


def one_of(**options: Value | None) -> tuple[str, Value]:
    given = [(name, value) for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(f"The effect is stated {len(given)} times. Give one of {', '.join(options)}.")
    return given[0]


def coefficient_for(
    control: Model,
    parameter: str,
    *,
    median_difference: ArrayLike | None = None,
    mean_difference: ArrayLike | None = None,
    win_probability: ArrayLike | None = None,
) -> Array:
    """The coefficient that `calibrate` finds, as a pure function for `jit`, `vmap` and `grad`.

    `parameter` is "stay", "odds" or one of `control.parameters`. The result has the target's shape, with NaN
    for one out of reach. A median difference has no slope, so its gradient is NaN.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> round(float(coefficient_for(control, "extension.mu", mean_difference=0.98)), 3)
    -0.182
    """
    measure, target = one_of(
        median_difference=median_difference, mean_difference=mean_difference, win_probability=win_probability
    )
    if not isinstance(control, Model):
        raise InputError(f"control is a {type(control).__name__}. Give a model, such as fit.model().")
    require_one_arm("control", control)
    parameter = parameter if parameter in ("stay", "odds") else control._known(parameter)
    return _coefficient(parameter, measure, control, jnp.asarray(target, float))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _coefficient(parameter: str, measure: str, control: Model, target: Array) -> Array:
    lower, upper, reached = solve(control, parameter, measure, target)
    return jnp.where(target == NO_EFFECT[measure], 0, jnp.where(reached, (lower + upper) / 2, jnp.nan))


@_coefficient.defjvp
def _coefficient_slope(
    parameter: str, measure: str, point: tuple[Model, Array], moves: tuple[Model, Array]
) -> tuple[Array, Array]:
    """By the implicit function theorem, since a bisection's own derivative is 0."""

    def miss(control: Model, target: Array, coefficient: Array) -> Array:
        return _values(measure, control.pmf(), _pmfs_along(control, parameter)(coefficient)) - target

    found = _coefficient(parameter, measure, *point)
    slope = jax.jvp(partial(miss, *point), (found,), (jnp.ones_like(found),))[1]
    change = jax.jvp(partial(miss, coefficient=found), point, moves)[1]
    return found, -change / (jnp.nan if measure == "median_difference" else slope)

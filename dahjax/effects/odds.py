"""An odds ratio for more days at home: the arm that it gives, and the one that two arms show."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.controls.stay_ratio import Numbers
from dahjax.controls.tabulated import Tabulated
from dahjax.distributions.links import LOGIT, namespace
from dahjax.models.base import Model, Patients

_NEGLIGIBLE = 1e-9


def with_odds(chances: Numbers, log_odds: float | Array) -> Numbers:
    """`chances` of ordered categories, with the odds of lying above each one multiplied. The sum is kept."""
    xp = namespace(chances, log_odds)
    zero = xp.zeros(1, chances.dtype)
    below = xp.concatenate([zero, xp.cumsum(chances)])
    above = xp.concatenate([xp.cumsum(chances[::-1])[::-1], zero])
    ratio, total = xp.exp(log_odds), xp.maximum(below[-1], 1e-30)
    scale = xp.maximum(below + ratio * above, 1e-30) / total
    # The difference of neighbouring cumulative chances, in a form that does not cancel.
    return ratio * chances / (scale[:-1] * scale[1:])


def _ranking(size: int, among_survivors: bool) -> np.ndarray:
    """The flattened cells from worst to best. On any day, a death is the worse."""
    cells = np.arange(2 * size)
    return cells if among_survivors else cells.reshape(2, size).T.ravel()


def cells_with_odds(cells: np.ndarray, log_odds: float, among_survivors: bool) -> np.ndarray:
    if among_survivors:
        return np.stack([cells[0], with_odds(cells[1], log_odds)])
    return with_odds(cells.T.ravel(), log_odds).reshape(-1, 2).T


class OddsShifted(Tabulated, init=False):
    """The patients of `source`, each at the same rank in a whole arm whose cells go from `before` to `after`.

    So the odds ratio is that of the whole arm, and kinds of patient and strata keep their order within it.
    """

    source: Model
    _order: np.ndarray
    _edges: np.ndarray

    __repr__ = Tabulated.__repr__

    def __init__(
        self,
        source: Model,
        own: np.ndarray,
        whole: tuple[np.ndarray, np.ndarray],
        *,
        among_survivors: bool,
        knows_deaths: bool,
    ) -> None:
        order = _ranking(own.shape[1], among_survivors)
        self._set("source", source)
        self._set("_order", order)
        self._set("_edges", np.stack([np.append(0, np.cumsum(cells.ravel()[order])) for cells in whole]))
        self._tabulate(whole[1] if np.array_equal(own, whole[0]) else self._moved(own), knows_deaths)

    @property
    def parameters(self) -> dict[str, float]:
        return {}

    def _moved(self, cells: np.ndarray) -> np.ndarray:
        """Where patients in `cells`, on the last two axes, end up."""
        before, after = np.asarray(self._edges)
        place = np.argsort(self._order)
        low, high = np.maximum.outer(before[:-1], after[:-1]), np.minimum.outer(before[1:], after[1:])
        overlap = np.maximum(high - low, 0)
        overlap += np.diag(overlap.sum(1) == 0)
        moves = (overlap / overlap.sum(1, keepdims=True))[np.ix_(place, place)]
        return (cells.reshape(-1, place.size) @ moves).reshape(cells.shape)

    def _move(self, key: Array, patients: Patients) -> Patients:
        before, after = jnp.asarray(self._edges)
        order = jnp.asarray(self._order).astype(jnp.int32)
        place = jnp.argsort(order)[jnp.where(patients.died, 0, self.window + 1) + patients.dah]
        share = jax.random.uniform(key, place.shape, before.dtype)
        rank = before[place] + share * (before[place + 1] - before[place])
        # Rounding must not carry a patient past the last cell that anyone is in.
        moved = jnp.minimum(jnp.searchsorted(after, rank, side="right"), jnp.argmax(after)) - 1
        return self._patients_in(order[moved])


def common_odds_ratio(control: np.ndarray, treated: np.ndarray) -> float:
    """What a proportional-odds model would estimate in a very large trial with equal arms."""
    arms = np.stack([control, treated])
    seen = np.flatnonzero(arms.sum(0) > _NEGLIGIBLE)
    if seen.size < 2:
        return 1.0
    arms = np.add.reduceat(arms, np.append(0, seen[1:]), axis=1)
    held = [np.flatnonzero(arm > _NEGLIGIBLE / 2) for arm in arms]
    if held[0][-1] <= held[1][0] or held[1][-1] <= held[0][0]:
        return np.inf if held[0][-1] <= held[1][0] else 0.0
    cuts = arms.shape[1] - 1
    design = np.stack([np.column_stack([np.eye(cuts), np.full(cuts, sign)]) for sign in (0.5, -0.5)])
    point = np.append(LOGIT.forward(np.cumsum(arms.mean(0))[:-1]), 0)

    def fitted(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = LOGIT.inverse(design @ point)
        return below, np.diff(below, axis=1, prepend=0, append=1)

    for _ in range(100):  # Fisher scoring, with steps halved until the likelihood rises.
        below, chances = fitted(point)
        slopes = np.diff((below * (1 - below))[..., None] * design, axis=1, prepend=0, append=0)
        slopes = slopes.reshape(-1, cuts + 1)
        scaled = slopes.T / chances.ravel()
        step = np.linalg.solve(scaled @ slopes, scaled @ arms.ravel())
        while abs(step).max() > 1e-12:
            new = fitted(point + step)[1]
            if new.min() > 0 and np.sum(arms * np.log(new / chances)) >= -1e-15:
                point = point + step
                break
            step /= 2
        if abs(step[-1]) < 1e-9:
            break
    return float(np.exp(point[-1]))

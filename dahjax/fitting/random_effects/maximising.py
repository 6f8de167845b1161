"""Maximising the marginal likelihood: Newton steps, more nodes while they matter, then a strict verdict."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dahjax.fitting.optimiser.compiled_newton import in_float64_for
from dahjax.fitting.optimiser.newton import (
    CONVERGED,
    STALLED,
    newton_start,
    newton_update,
    unfinished,
    verdict,
)
from dahjax.fitting.random_effects.marginal import Loss, Marginal
from dahjax.fitting.random_effects.quadrature import Rule, gauss_hermite

_ORDERS = (1, 4, 8, 16, 32, 64)
_SMALL_CHANGE, _SMALL_MOVE = 0.02, 0.15  # In the log-likelihood, and in standard errors.
# Rows times nodes in one evaluation, beyond a number of nodes that is always allowed.
_CELLS_TO_FIT, _NODES_TO_FIT = 400_000, 8
_CELLS_TO_CHECK, _NODES_TO_CHECK = 2_000_000, 16
_FEWEST_ROWS = 400  # Fewer rows buy no more nodes.
_STEERED_ITERATIONS, _EXACT_ITERATIONS = 25, 25
_STEP = 1e-4
_NO_LOSS = 1e-6
_SAME_MAXIMUM = 1e-4
_CLEARLY_POSITIVE = 0.01
_WEAKEST = 1e-2


class Candidate(NamedTuple):
    """Where a descent ended. `loss` is None if it never found a finite likelihood."""

    point: np.ndarray
    loss: Loss | None
    hessian: np.ndarray
    status: int

    @property
    def value(self) -> float:
        return self.loss.value if self.loss else np.inf

    @property
    def near(self) -> np.ndarray | None:
        return self.loss.modes.u if self.loss else None


class Maximum(NamedTuple):
    """`error` is how many standard errors a finer rule would move the estimates: NaN if none is in reach."""

    best: Candidate
    order: int
    log_likelihood: float
    error: float


def rule_of(marginal: Marginal, order: int) -> Rule:
    return gauss_hermite([order] * len(marginal.free))


def descend(
    marginal: Marginal, rule: Rule, start: np.ndarray, near: np.ndarray | None = None, *, exact: bool = False
) -> Candidate:
    """The trust-region loop, run from the host. Unless `exact`, it steers by the working Hessian at first."""
    steered = 0 if exact else _STEERED_ITERATIONS
    size, limit = len(start), steered + _EXACT_ITERATIONS
    point, state, iterations, best = start, newton_start(start), 0, None
    with in_float64_for(rows=0):
        while unfinished(state, iterations, limit):
            value, gradient, hessian = np.inf, np.zeros(size), np.eye(size)
            loss = marginal.loss(point, rule, best.modes.u if best else near)
            if loss:
                value, gradient, hessian = (
                    loss.value,
                    loss.gradient,
                    marginal.working_hessian(point, loss.modes),
                )
                if iterations >= steered and value < state.value + _NO_LOSS:
                    hessian = _differenced(marginal, rule, point, loss, hessian)
            with np.errstate(all="ignore"):  # A step to where the loss is not finite is refused.
                step, state = newton_update(gradient, state, point, value=np.array(value), hessian=hessian)
            if np.array_equal(state.point, point) and np.isfinite(state.value):
                best = loss
            point, iterations = point + step, iterations + 1
    point, _, hessian, status, _ = map(np.asarray, verdict(state, iterations, limit))
    return Candidate(point, best, hessian, int(status))


def _differenced(
    marginal: Marginal, rule: Rule, point: np.ndarray, loss: Loss, rough: np.ndarray
) -> np.ndarray:
    """The true Hessian, from differences of the gradient along the axes of a `rough` one.

    Along those axes a steep direction's error does not leak into a flat one.
    """
    curvature, axes = np.linalg.eigh(rough)
    steps = _STEP / np.sqrt(np.maximum(np.abs(curvature), 1))
    moved = [marginal.loss(point + move, rule, loss.modes.u) for move in (axes * steps[None]).T]
    changes = np.array([(each.gradient if each else np.nan) - loss.gradient for each in moved])
    turned = np.tril((changes / steps[:, None] @ axes).T)
    return axes @ (turned + np.tril(turned, -1).T) @ axes.T


def _snapped(marginal: Marginal, rule: Rule, found: Candidate) -> np.ndarray:
    """The point with exact zeros for each effect, or its independent share, that adds no likelihood."""
    point, size = found.point, len(marginal.free)
    for effect in range(size):
        for columns in (slice(None), effect):
            factor = marginal.factor(point)
            factor[effect, columns] = 0
            trial = marginal.point(point, factor)
            loss = marginal.loss(trial, rule, found.near)
            if loss and loss.value < found.value + _NO_LOSS:
                point = trial
                break
    return point


def _affordable(marginal: Marginal, order: int, cells: int, nodes: int) -> bool:
    rows = max(sum(len(part.weights) for part in marginal.parts), _FEWEST_ROWS)
    return order ** len(marginal.free) <= max(cells // rows, nodes)


def _by_laplace(marginal: Marginal, starts: Sequence[np.ndarray], floor: float) -> Candidate:
    """Starts are tried until one ends with every variance positive and a log-likelihood above `floor`."""
    found = []
    for start in starts:
        found.append(descend(marginal, rule_of(marginal, 1), start))
        inside = np.abs(np.diag(marginal.factor(found[-1].point))).min() > _CLEARLY_POSITIVE
        if found[-1].status == CONVERGED and inside and -found[-1].value > floor:
            break
    # Laplace's method can have false peaks where a posterior is flat, so a finer rule judges between rivals.
    rivals = max(each.value for each in found) > min(each.value for each in found) + _SAME_MAXIMUM

    def score(each: Candidate) -> float:
        change = _difference(marginal, each, _ORDERS[1])[0] if rivals else 0
        return each.value + change - _SAME_MAXIMUM * (each.status == CONVERGED)

    return min(found, key=score)


def _difference(marginal: Marginal, found: Candidate, order: int) -> tuple[float, float]:
    """What a finer rule adds to the loss, and how many standard errors it would move the estimates."""
    if found.loss and _affordable(marginal, order, _CELLS_TO_CHECK, _NODES_TO_CHECK):
        finer = marginal.loss(found.point, rule_of(marginal, order), found.loss.modes.u)
        if finer:
            curvature, axes = np.linalg.eigh(found.hessian)
            moves = (finer.gradient - found.loss.gradient) @ axes / np.sqrt(np.maximum(curvature, _WEAKEST))
            return finer.value - found.value, float(np.linalg.norm(moves))
    return 0.0, np.nan


def maximise(marginal: Marginal, starts: Sequence[np.ndarray], floor: float) -> Maximum:
    """`floor` is the log-likelihood of a special case near the last start, which a maximum must reach."""
    found = _refined(marginal, _by_laplace(marginal, starts, floor), _ORDERS)
    if found.log_likelihood < floor - _SAME_MAXIMUM:
        # Laplace's method may have led to a false peak, so start again without it if that is in reach.
        orders = _ORDERS[int(_affordable(marginal, _ORDERS[1], _CELLS_TO_FIT, _NODES_TO_FIT)) :]
        again = _refined(marginal, descend(marginal, rule_of(marginal, orders[0]), starts[-1]), orders)
        found = max(found, again, key=lambda each: each.log_likelihood)
    if found.best.status == CONVERGED and found.log_likelihood < floor - _SMALL_CHANGE:
        return found._replace(best=found.best._replace(status=STALLED))
    return found


def _refined(marginal: Marginal, best: Candidate, orders: Sequence[int]) -> Maximum:
    """From the `best` point under the first of `orders`, on through the others while they matter."""
    for order, finer in pairwise(orders):
        rule = rule_of(marginal, order)
        change, error = _difference(marginal, best, finer)
        costly = finer ** len(marginal.free) > _NODES_TO_CHECK
        settled = abs(change) < _SMALL_CHANGE or (costly and error < _SMALL_MOVE)
        hopeless = costly and order > 1 and best.status != CONVERGED
        in_reach = finer < _ORDERS[-1] and _affordable(marginal, finer, _CELLS_TO_FIT, _NODES_TO_FIT)
        if settled or hopeless or not in_reach:
            break
        best = descend(marginal, rule_of(marginal, finer), best.point, best.near)
    if best.loss:
        best = descend(marginal, rule, _snapped(marginal, rule, best), best.near, exact=True)
    return Maximum(best, order, -best.value - change, error)

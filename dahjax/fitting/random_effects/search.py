"""Maximising the marginal likelihood: Newton steps, more nodes while they matter, then a strict verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from dahjax.fitting.newton import CONVERGED, NOT_FINITE, trust_region_newton, unfinished, verdict
from dahjax.fitting.random_effects.marginal import Loss, Marginal
from dahjax.fitting.random_effects.quadrature import Rule, gauss_hermite

_ORDERS = (1, 4, 8, 16, 32, 64)
_INTEGRATION_TOLERANCE = 0.02
# Rows times nodes in one evaluation, beyond a number of nodes that is always allowed.
_CELLS_TO_FIT, _NODES_TO_FIT = 2**19, 8
_CELLS_TO_CHECK, _NODES_TO_CHECK = 2**22, 16
_STEERED_ITERATIONS, _EXACT_ITERATIONS = 60, 30
_STEP = 1e-4
_NO_LOSS = 1e-6
_LEAST_CURVATURE = 1e-2
_PADDING = 32

_OPTIMISER = trust_region_newton()
_init, _update = jax.jit(_OPTIMISER.init), jax.jit(_OPTIMISER.update)


class Candidate(NamedTuple):
    """Where a descent ended. `loss` is None if it never found a finite likelihood."""

    point: np.ndarray
    loss: Loss | None
    hessian: np.ndarray
    status: int

    @property
    def value(self) -> float:
        return self.loss.value if self.loss else np.inf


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
    """The trust-region loop, run from the host. It steers by the working Hessian unless `exact`."""
    size, limit = len(start), _EXACT_ITERATIONS if exact else _STEERED_ITERATIONS
    padding, iterations, best = -size % _PADDING, 0, None
    params = np.pad(start, (0, padding))
    with jax.enable_x64():
        state = jax.device_get(_init(params))
        while unfinished(state, iterations, limit):
            point = params[:size]
            value, gradient, hessian = np.inf, np.zeros(len(params)), np.eye(len(params))
            loss = marginal.loss(point, rule, best.modes.u if best else near)
            if loss:
                value, gradient[:size] = loss.value, loss.gradient
                hessian[:size, :size] = marginal.working_hessian(point, loss.modes)
                if exact and value < state.value + _NO_LOSS:
                    hessian[:size, :size] = _differenced(marginal, rule, point, loss, hessian[:size, :size])
            step, state = jax.device_get(
                _update(gradient, state, params, value=np.float64(value), hessian=hessian)
            )
            if np.array_equal(state.point, params) and np.isfinite(state.value):
                best = loss
            params, iterations = params + step, iterations + 1
    found = verdict(state, iterations, limit)
    return Candidate(
        np.asarray(found.point)[:size], best, np.asarray(found.hessian)[:size, :size], int(found.status)
    )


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
    assert found.loss is not None
    point, size = found.point, len(marginal.free)
    for effect in range(size):
        for columns in (slice(None), effect):
            factor = marginal.factor(point)
            factor[effect, columns] = 0
            trial = marginal.point(point, factor)
            loss = marginal.loss(trial, rule, found.loss.modes.u)
            if loss and loss.value < found.value + _NO_LOSS:
                point = trial
                break
    return point


def _affordable(marginal: Marginal, order: int, cells: int, nodes: int) -> bool:
    rows = sum(len(part.weights) for part in marginal.parts)
    return order ** len(marginal.free) <= max(cells // rows, nodes)


def maximise(marginal: Marginal, starts: Sequence[np.ndarray], floor: float) -> Maximum:
    """Later `starts` are tried unless one ends with every variance positive and a likelihood above `floor`."""
    rule = rule_of(marginal, 1)
    found: list[Candidate] = []
    for start in starts:
        found.append(descend(marginal, rule, start))
        inside = np.abs(np.diag(marginal.factor(found[-1].point))).min() > 0.01
        if found[-1].status == CONVERGED and inside and -found[-1].value > floor:
            break
    best = min(found, key=lambda each: each.value - 1e-4 * (each.status == CONVERGED))
    order, check = 1, None
    for finer in _ORDERS[1:]:
        if best.loss is None or not _affordable(marginal, finer, _CELLS_TO_CHECK, _NODES_TO_CHECK):
            break
        check = marginal.loss(best.point, rule_of(marginal, finer), best.loss.modes.u)
        settled = check is None or abs(check.value - best.value) < _INTEGRATION_TOLERANCE
        if settled or finer == _ORDERS[-1] or not _affordable(marginal, finer, _CELLS_TO_FIT, _NODES_TO_FIT):
            break
        order, rule, check = finer, rule_of(marginal, finer), None
        best = descend(marginal, rule, best.point, best.loss.modes.u)
    if best.loss is None:
        return Maximum(best._replace(status=NOT_FINITE), order, -np.inf, np.nan)
    correction, error = 0.0, np.nan
    if check:
        curvature, axes = np.linalg.eigh(best.hessian)
        moves = (
            (check.gradient - best.loss.gradient) @ axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
        )
        correction, error = check.value - best.value, float(np.linalg.norm(moves))
    best = descend(marginal, rule, _snapped(marginal, rule, best), best.loss.modes.u, exact=True)
    return Maximum(best, order, -best.value - correction, error)

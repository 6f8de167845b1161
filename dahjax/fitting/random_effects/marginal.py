"""The likelihood with each cluster's effects integrated out by adaptive Gauss–Hermite quadrature.

A cluster's effects are L·u, with u standard normal and L lower triangular, so that a variance of zero is an
ordinary point and no edge. Nodes are centred on the mode of u and scaled by the curvature there; one node is
Laplace's method. The gradient is that of this very approximation, with the mode and the curvature moving.

The rows' derivatives are compiled. The algebra on clusters is NumPy, so no new shape is ever compiled.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dahjax.fitting.random_effects.clustered_rows import ClusteredRows
from dahjax.fitting.random_effects.quadrature import Rule

_MODE_ITERATIONS = 60
_MODE_TOLERANCE = 1e-20
_LONGEST_MOVE = 2.0
_CURVATURE_FLOOR = 1e-2
_ROUNDING = 1e-11


class Expansion(NamedTuple):
    """Each cluster's log-likelihood to second order in its effects, about the standardised effects `u`."""

    u: np.ndarray  # (clusters, effects)
    log_joint: np.ndarray  # (clusters,)
    score: np.ndarray  # (clusters, effects)
    information: np.ndarray  # (clusters, effects, effects)
    curvatures: list[np.ndarray]  # For each part, (rows, predictors, predictors).


class Loss(NamedTuple):
    """The negative log-likelihood and its gradient, with the expansion about the modes."""

    value: float
    gradient: np.ndarray
    modes: Expansion


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...b->...a", matrices, vectors)


def stretches(sizes: Sequence[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


class Marginal:
    """A point is the coefficients of each of `parts`, then the entries of L that are `free`.

    `counts` says how often each cluster is counted.
    """

    def __init__(self, parts: Sequence[ClusteredRows], free: np.ndarray, counts: np.ndarray) -> None:
        self.parts, self.free, self.counts = parts, free, counts
        self.coefficients = stretches([part.fixed.shape[-1] for part in parts])
        self.effects = stretches([part.random.shape[-1] for part in parts])
        self.n_fixed = self.coefficients[-1].stop

    def factor(self, point: np.ndarray) -> np.ndarray:
        factor = np.zeros(self.free.shape)
        factor[self.free] = point[self.n_fixed :]
        return factor

    def point(self, coefficients: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return np.concatenate([coefficients[: self.n_fixed], factor[self.free]])

    def _etas(self, point: np.ndarray, u: np.ndarray) -> Iterator[tuple[ClusteredRows, slice, np.ndarray]]:
        effects = u @ self.factor(point).T
        for part, coefficients, own in zip(self.parts, self.coefficients, self.effects, strict=True):
            yield part, own, part.etas(point[coefficients], effects[..., own])

    def _expand(self, point: np.ndarray, u: np.ndarray) -> Expansion:
        log_joint, score = -0.5 * (u**2).sum(axis=1), np.zeros(u.shape)
        information, curvatures = np.zeros(u.shape + u.shape[1:]), []
        for part, own, etas in self._etas(point, u[:, None]):
            values, slope, curvature = (each[:, 0] for each in part.derivatives(etas))
            log_joint += part.by_cluster(values)
            score[:, own] = part.by_cluster(_times(part.random.mT, slope))
            information[:, own, own] = -part.by_cluster(part.random.mT @ curvature @ part.random)
            curvatures.append(curvature)
        return Expansion(u, log_joint, score, information, curvatures)

    def modes(self, point: np.ndarray, near: np.ndarray | None) -> Expansion | None:
        """Newton's method in all clusters at once, each halving its own step. None if any finds no mode."""
        factor = self.factor(point)
        trial = np.zeros((len(self.counts), len(factor))) if near is None else near
        best, height, step = trial.copy(), np.full(len(trial), -np.inf), np.zeros(trial.shape)
        for _ in range(_MODE_ITERATIONS):
            here = self._expand(point, trial)
            finite = np.isfinite(here.log_joint + here.information.sum(axis=(1, 2)))
            better = finite & (here.log_joint >= height - _ROUNDING * (1 + np.abs(height)))
            best[better], height[better] = trial[better], here.log_joint[better]
            if not np.isfinite(height).all():
                return None
            curvature, axes = np.linalg.eigh(precision(factor, here.information[better]))
            slope = _times(axes.mT, here.score[better] @ factor - trial[better])
            newton = slope / np.maximum(np.abs(curvature), _CURVATURE_FLOOR)
            if better.all() and np.all(slope * newton < _MODE_TOLERANCE * (1 + np.abs(curvature))):
                return here if curvature.min() > 0 else None
            step /= 2
            step[better] = _times(axes, newton)
            step /= np.maximum(np.abs(step @ factor.T).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1)
            trial = best + step
        return None

    def loss(self, point: np.ndarray, rule: Rule, near: np.ndarray | None = None) -> Loss | None:
        """`near` is a guess at the modes. None where the likelihood cannot be evaluated."""
        with np.errstate(all="ignore"):
            modes = self.modes(point, near)
            if modes is None:
                return None
            loss = self._loss_about(point, rule, modes)
        return loss if np.isfinite(loss.value + loss.gradient.sum()) else None

    def _loss_about(self, point: np.ndarray, rule: Rule, modes: Expansion) -> Loss:
        factor = self.factor(point)
        whitening = np.linalg.inv(np.linalg.cholesky(precision(factor, modes.information)))
        u = modes.u[:, None] + rule.nodes @ whitening
        log_terms = (np.log(rule.weights) + 0.5 * (rule.nodes**2).sum(axis=1))[None] - 0.5 * (u**2).sum(
            axis=2
        )
        scores, slopes = np.zeros(u.shape), []
        for part, own, etas in self._etas(point, u):
            values, slope = part.derivatives(etas, order=1)
            log_terms += part.by_cluster(values)
            scores[..., own] = part.by_cluster(slope @ part.random)
            slopes.append(slope)
        log_scale = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1)
        value = self.counts @ (logsumexp(log_terms, axis=1) + log_scale)

        # The value depends on the point directly, through the nodes' scale, and through their centre.
        posterior = softmax(log_terms, axis=1)
        pulls = posterior[..., None] * (scores @ factor - u)
        by_precision = _through_cholesky(rule.nodes.T @ pulls @ whitening.mT, whitening)
        spread = factor @ by_precision @ factor.T
        tilts, tilt = [], np.zeros(modes.u.shape)
        for part, own, etas in self._etas(point, modes.u[:, None]):
            tilts.append(
                part.curvature_slope(etas, part.random @ spread[part.cluster, own, own] @ part.random.mT)
            )
            tilt[:, own] = part.by_cluster(_times(part.random.mT, tilts[-1]))
        by_mode = _times(whitening.mT @ whitening, pulls.sum(axis=1) + tilt @ factor)
        drift = by_mode @ factor.T

        by_coefficient = []
        for part, own, slope, total, curvature in zip(
            self.parts, self.effects, slopes, tilts, modes.curvatures, strict=True
        ):
            total += _times(slope.mT, posterior[part.cluster])
            total += _times(curvature @ part.random, drift[part.cluster, own])
            weights = part.weights * self.counts[part.cluster]
            by_coefficient.append(np.tensordot(weights[:, None] * total, part.fixed))
        by_factor = (
            (posterior[..., None] * scores).mT @ u
            + (tilt - _times(modes.information, drift))[:, :, None] * modes.u[:, None]
            + modes.score[:, :, None] * by_mode[:, None]
            - 2 * modes.information @ factor @ by_precision
        )
        gradient = self.point(np.concatenate(by_coefficient), np.tensordot(self.counts, by_factor, 1))
        return Loss(-float(value), -gradient, modes)

    def working_hessian(self, point: np.ndarray, modes: Expansion) -> np.ndarray:
        """The loss's Hessian if each row's log-likelihood were quadratic: good enough to steer by."""
        factor, information, (a, c) = self.factor(point), modes.information, np.nonzero(self.free)
        fixed, varying = slice(self.n_fixed), slice(self.n_fixed, None)
        hessian = np.zeros((len(point), len(point)))
        mixed = np.zeros((*modes.u.shape, len(point)))  # Information between effects and the point.
        for part, own, coefficients, curvature in zip(
            self.parts, self.effects, self.coefficients, modes.curvatures, strict=True
        ):
            weighted = -curvature @ part.fixed
            mixed[:, own, coefficients] = part.by_cluster(part.random.mT @ weighted)
            weighted *= (part.weights * self.counts[part.cluster])[:, None, None]
            hessian[coefficients, coefficients] = np.tensordot(part.fixed, weighted, ((0, 1), (0, 1)))
        mixed[..., varying] = information[:, :, a] * modes.u[:, None, c]
        hessian[varying] = np.tensordot(self.counts, modes.u[:, c, None] * mixed[:, a], 1)
        hessian[fixed, varying] = hessian[varying, fixed].T

        covariance = np.linalg.inv(precision(factor, information))
        cross = factor.T @ mixed
        cross[:, c, self.n_fixed + np.arange(len(a))] -= modes.score[:, a]
        hessian -= np.tensordot(self.counts[:, None, None] * cross, covariance @ cross, ((0, 1), (0, 1)))

        gain = information @ factor @ covariance
        left = information - gain @ factor.T @ information
        pairs = gain[:, a[:, None], c]
        log_determinant = covariance[:, c[:, None], c] * left[:, a[:, None], a] - pairs * pairs.mT
        hessian[varying, varying] += np.tensordot(self.counts, log_determinant, 1)
        return hessian


def precision(factor: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The curvature of each cluster's negative log joint density in u."""
    return np.eye(len(factor)) + factor.T @ information @ factor


def _through_cholesky(moments: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Minus the log-likelihood's derivative in the precision, whose Cholesky factor scales the nodes."""
    identity = np.eye(moments.shape[-1])
    half = whitening.mT @ ((moments + identity) * (np.tri(len(identity)) - identity / 2)) @ whitening
    return (half + half.mT) / 2

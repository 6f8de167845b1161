"""Parts that share one integral: where their search starts, and what its maximum says."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dahjax.fitting.optimiser.newton import CONVERGED
from dahjax.fitting.optimiser.scaled_regression import Solution
from dahjax.fitting.parts.part_fit import PartFit, describe
from dahjax.fitting.random_effects.marginal import Marginal, precision
from dahjax.fitting.random_effects.maximising import Maximum, maximise
from dahjax.fitting.random_effects.quadrature import orders_for
from dahjax.fitting.random_effects.random_terms import Terms
from dahjax.fitting.random_effects.variances import Component, components_of

_FLAT = 1e-4
_DETERMINED = 1e-3
_STARTING_SDS = (0.3, 1.0)
_NEAR_ZERO = 0.02


def marginal_of(terms: Sequence[Terms], counts: np.ndarray, *, correlated: bool) -> Marginal:
    """The effects within one bar term are always correlated; the others only if `correlated`."""
    sizes = [len(transform) for each in terms for transform in each.transforms]
    free = block_diag(*map(np.tri, [sum(sizes)] if correlated else sizes)) > 0
    return Marginal([each.rows for each in terms], free, counts)


def transform_of(terms: Sequence[Terms]) -> np.ndarray:
    return block_diag(*(transform for each in terms for transform in each.transforms))


def off_zero(factor: np.ndarray, sd: float = _STARTING_SDS[0]) -> np.ndarray:
    """A start from `factor`. A variance of zero is stationary, so a descent could never leave it."""
    return factor + sd * np.diag(np.abs(np.diag(factor)) < _NEAR_ZERO)


@dataclass(frozen=True)
class Block:
    """Parts that share one integral, at its maximum."""

    terms: Sequence[Terms]
    marginal: Marginal
    maximum: Maximum

    @classmethod
    def alone(cls, terms: Terms, clusters: int) -> "Block":
        marginal = marginal_of([terms], np.ones(clusters), correlated=False)
        identity = np.eye(len(marginal.free))
        starts = [marginal.point(terms.inside, sd * identity) for sd in _STARTING_SDS]
        starts.append(marginal.point(terms.point, _NEAR_ZERO * identity))
        return cls([terms], marginal, maximise(marginal, starts, terms.fitted.log_likelihood))

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        terms = [each for block in blocks for each in block.terms]
        marginal = marginal_of(terms, blocks[0].marginal.counts, correlated=True)
        coefficients = np.concatenate([block.point[: block.marginal.n_fixed] for block in blocks])
        factor = block_diag(*(block.factor for block in blocks))
        starts = [marginal.point(coefficients, off_zero(factor, sd)) for sd in (_STARTING_SDS[0], _NEAR_ZERO)]
        return cls(terms, marginal, maximise(marginal, starts, log_likelihood_of(blocks)))

    @property
    def point(self) -> np.ndarray:
        return self.maximum.best.point

    @property
    def factor(self) -> np.ndarray:
        return self.marginal.factor(self.point)

    @cached_property
    def _hessian(self) -> np.ndarray:
        return np.nan_to_num(self.maximum.best.hessian)

    def parts(self) -> Iterator[PartFit]:
        """Each part's coefficients, with the information left after estimating all else."""
        for terms, own in zip(self.terms, self.marginal.coefficients, strict=True):
            rest = np.delete(np.arange(len(self.point)), own)
            curvature, axes = np.linalg.eigh(self._hessian[np.ix_(rest, rest)])
            shared = self._hessian[own, rest] @ axes / np.sqrt(np.maximum(curvature, _FLAT))[None]
            information = self._hessian[own, own] - shared @ shared.T
            found = (self.maximum.log_likelihood, information, self.maximum.best.status)
            solution = Solution(self.point[own], *found, terms.fitted.several_maxima)
            yield describe(terms.outcome, terms.fitted._designs, terms.rows.problem, solution)

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One standard error along each axis of the Hessian, in the point and factor; and the flat axes."""
        curvature, axes = np.linalg.eigh(self._hessian)
        of_point = axes / np.sqrt(np.maximum(curvature, _FLAT))[None]
        of_factor = np.zeros((*self.factor.shape, len(axes)))
        of_factor[self.marginal.free] = of_point[self.marginal.n_fixed :]
        return of_point, np.tensordot(transform_of(self.terms), of_factor, 1), curvature < _FLAT

    def directions(self, first: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
        """The axes with information, as rows: in the estimates, and in a factor of `effects` rows in all."""
        of_point, of_factor, flat = self._spread
        transform = block_diag(*(each.rows.problem.transform for each in self.terms))
        margins = (first, effects - first - len(of_factor))
        whole = np.pad(of_factor, (margins, margins, (0, 0))).reshape(effects**2, -1)
        return (transform @ of_point[: self.marginal.n_fixed, ~flat]).T, whole[:, ~flat].T

    def components(self, first: int) -> list[Component]:
        """Its effects are numbered from `first`."""
        _, spread, flat = self._spread
        ranks = [np.linalg.matrix_rank(self.factor[: row + 1], _DETERMINED) for row in range(len(spread))]
        factor, singular = transform_of(self.terms) @ self.factor, np.diff(ranks, prepend=0) == 0
        found = components_of(factor, spread, flat, self.marginal.free.T, singular)
        if self.maximum.best.status != CONVERGED:
            found = [Component(*each[:3], note="not converged") for each in found]
        return [each._replace(first=each.first + first, second=each.second + first) for each in found]

    def modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standardised modes, the effects' SDs about them, and the nodes needed along each axis."""
        loss, factor = self.maximum.best.loss, self.factor
        if loss is None:
            unknown = np.full((len(self.marginal.counts), len(factor)), np.nan)
            return unknown, unknown, np.ones(len(factor), int)
        scaled = transform_of(self.terms) @ factor
        covariance = scaled @ np.linalg.inv(precision(factor, loss.modes.information)) @ scaled.T
        patients = [each.fitted.patients for each in self.terms for basis in each.transforms for _ in basis]
        # Twice the average patient's information, to serve the sharper patients too, and no less than 1.
        information = np.maximum(2 * np.diag(loss.modes.information.sum(axis=0)) / patients, 1)
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return loss.modes.u, errors, np.array(orders_for(information @ factor**2))


def log_likelihood_of(blocks: Sequence[Block]) -> float:
    return sum(block.maximum.log_likelihood for block in blocks)

"""From parts fitted without their random terms to the fit with them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dahjax.errors import InputError
from dahjax.fitting.outcomes import Outcome
from dahjax.fitting.parts import PartFit, describe
from dahjax.fitting.problem import Solution
from dahjax.fitting.random_effects.clustering import Clustering, clusters_of
from dahjax.fitting.random_effects.marginal import Marginal, precision
from dahjax.fitting.random_effects.quadrature import orders_for
from dahjax.fitting.random_effects.search import Maximum, maximise
from dahjax.fitting.random_effects.terms import Terms, group_of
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


@dataclass(frozen=True)
class _Block:
    """Parts that share one integral, at its maximum."""

    terms: Sequence[Terms]
    marginal: Marginal
    maximum: Maximum

    @classmethod
    def alone(cls, terms: Terms, clusters: int) -> "_Block":
        marginal = marginal_of([terms], np.ones(clusters), correlated=False)
        identity = np.eye(len(marginal.free))
        starts = [marginal.point(terms.inside, sd * identity) for sd in _STARTING_SDS]
        starts.append(marginal.point(terms.point, _NEAR_ZERO * identity))
        return cls([terms], marginal, maximise(marginal, starts, terms.fitted.log_likelihood))

    @classmethod
    def joined(cls, blocks: Sequence["_Block"]) -> "_Block":
        terms = [each for block in blocks for each in block.terms]
        marginal = marginal_of(terms, blocks[0].marginal.counts, correlated=True)
        coefficients = np.concatenate([block.point[: block.marginal.n_fixed] for block in blocks])
        factor = block_diag(*(block.factor for block in blocks))
        # A variance of zero is a stationary point, which the correlations may turn into a saddle.
        vanished = np.diag(np.abs(np.diag(factor)) < _NEAR_ZERO)
        starts = [
            marginal.point(coefficients, factor + sd * vanished) for sd in (_STARTING_SDS[0], _NEAR_ZERO)
        ]
        return cls(terms, marginal, maximise(marginal, starts, _log_likelihood(blocks)))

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
            solution = Solution(
                self.point[own], self.maximum.log_likelihood, information, self.maximum.best.status
            )
            yield describe(terms.outcome, terms.fitted._designs, terms.rows.problem, solution)

    def components(self, first: int) -> list[Component]:
        """Its effects are numbered from `first`."""
        curvature, axes = np.linalg.eigh(self._hessian)
        spread = np.zeros((*self.factor.shape, len(axes)))
        spread[self.marginal.free] = (axes / np.sqrt(np.maximum(curvature, _FLAT))[None])[
            self.marginal.n_fixed :
        ]
        ranks = [np.linalg.matrix_rank(self.factor[: row + 1], _DETERMINED) for row in range(len(spread))]
        transform = transform_of(self.terms)
        found = components_of(
            transform @ self.factor,
            np.tensordot(transform, spread, 1),
            curvature < _FLAT,
            self.marginal.free.T,
            np.diff(ranks, prepend=0) == 0,
        )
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


def _log_likelihood(blocks: Sequence[_Block]) -> float:
    return sum(block.maximum.log_likelihood for block in blocks)


def with_random_effects(
    parts: Mapping[str, PartFit], outcome_of: Callable[[str], Outcome], *, correlated: bool
) -> tuple[dict[str, PartFit], Clustering | None]:
    """Refit those `parts` whose formulas have random terms.

    With `correlated`, a part keeps the log-likelihood of its own fit, and the rest is the clustering's gain.
    """
    if not isinstance(correlated, bool | np.bool_):
        raise InputError(f"correlated is {correlated!r}. Give True or False.")
    group = group_of(parts.values())
    varying = [name for name, part in parts.items() for each in part._designs.values() if each.formula.random]
    if correlated and len(varying) < 2:
        raise InputError(
            "correlated=True needs random effects in two or more formulas. Add a term such as "
            "'(1 | hospital)' to each, or leave correlated out."
        )
    if group is None:
        return dict(parts), None
    outcomes = [outcome_of(name) for name in dict.fromkeys(varying)]
    outcomes[0].require([group])
    cluster, labels = clusters_of(outcomes[0].pilot[group])
    terms = [Terms.of(outcome, parts[outcome.part], cluster) for outcome in outcomes]
    alone = [_Block.alone(each, len(labels)) for each in terms]
    blocks = [_Block.joined(alone)] if correlated else alone
    refitted = {
        part.name: replace(part, log_likelihood=own.maximum.log_likelihood)
        for part, own in zip((part for block in blocks for part in block.parts()), alone, strict=True)
    }
    firsts = np.cumsum([0] + [len(block.factor) for block in blocks[:-1]]).tolist()
    modes, errors, orders = map(np.hstack, zip(*(block.modes() for block in blocks), strict=True))
    clustering = Clustering(
        group=group,
        labels=labels,
        designs={each.outcome.part: each.designs for each in terms},
        correlated=bool(correlated),
        factor=transform_of(terms) @ block_diag(*(block.factor for block in blocks)),
        components=tuple(
            c for block, first in zip(blocks, firsts, strict=True) for c in block.components(first)
        ),
        modes=modes,
        mode_errors=errors,
        orders=tuple(orders.tolist()),
        gain=_log_likelihood(blocks) - _log_likelihood(alone),
        integration_error=float(np.max([block.maximum.error for block in blocks])),
    )
    return dict(parts) | refitted, clustering

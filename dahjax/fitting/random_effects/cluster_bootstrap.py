"""Refits to resampled clusters. Patients in a cluster are dependent, so they are drawn together."""

from collections.abc import Container, Mapping
from dataclasses import replace

import jax
import numpy as np

from dahjax.errors import InputError
from dahjax.fitting.optimiser.newton import CONVERGED
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.random_effects.clustering import FACTOR, Clustering
from dahjax.fitting.random_effects.marginal import stretches
from dahjax.fitting.random_effects.maximising import descend, rule_of
from dahjax.fitting.random_effects.random_terms import Terms
from dahjax.fitting.random_effects.shared_integral import marginal_of, off_zero, transform_of
from dahjax.formulas.matrices import label_of
from dahjax.models.base import Model

_FEWEST_NODES = 4
_MOST_VALUES = 2**27


def for_resampling(clustering: Clustering, named: Container[str | None]) -> Clustering:
    """With nodes along every axis, since a variance of zero in the pilot need not be zero in a resample."""
    if clustering.group in named:
        raise InputError(
            f"The bootstrap resamples whole clusters, so it cannot follow a particular {clustering.group}. "
            f"Use the model that averages over {clustering.group}: neither fix it nor stratify by it."
        )
    return replace(clustering, pmf_orders=tuple(max(each, _FEWEST_NODES) for each in clustering.pmf_orders))


def require_room(replicates: int, model: Model) -> None:
    most = _MOST_VALUES // sum(map(np.size, jax.tree.leaves(model)))
    if replicates > most:
        raise InputError(
            f"{replicates:,} replicates of this model with random effects would not fit in memory. Give at "
            f"most {most:,}, or use fewer random effects or covariates."
        )


class ClusterRefitter:
    """A resample changes only how often each cluster is counted."""

    def __init__(self, clustering: Clustering, parts: Mapping[str, PartFit], cohort: Cohort) -> None:
        self.clustering = clustering
        outcomes = list(map(cohort.outcome, clustering.designs))
        self.cluster = clustering.numbers(cohort.pilot)
        terms = [Terms.of(outcome, parts[outcome.part], self.cluster) for outcome in outcomes]
        if cohort.follow_up:
            # Lost patients of a cluster that has no others are put in one more, which is never resampled.
            number = {label: position for position, label in enumerate(clustering.labels)}
            lost = cohort.follow_up.lost[clustering.group]
            self.cluster = np.append(self.cluster, [number.get(label_of(each), len(number)) for each in lost])
        self.blocks = [terms] if clustering.correlated else [[each] for each in terms]

    def times(self, counts: np.ndarray) -> np.ndarray:
        """How often each patient is drawn, the lost included, for each row of the clusters' `counts`."""
        return np.pad(counts, ((0, 0), (0, 1)), constant_values=1)[:, self.cluster]

    def refit(self, counts: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The estimates by part, and the FACTOR, for each row of `counts`, each with whether it converged."""
        clustering, refits = self.clustering, {}
        factors = np.zeros((len(counts), *clustering.factor.shape))
        effects = stretches([len(transform_of(terms)) for terms in self.blocks])
        for terms, order, own in zip(self.blocks, clustering.fitting_orders, effects, strict=True):
            transform = transform_of(terms)
            factor = off_zero(np.linalg.solve(transform, clustering.factor[own, own]))
            points, converged = [], np.zeros(len(counts), bool)
            coefficients = np.concatenate([each.inside for each in terms])
            for replicate, times in enumerate(counts):
                drawn = [self._resampled(each, times) for each in terms]
                marginal = marginal_of(drawn, times, correlated=clustering.correlated)
                start = marginal.point(coefficients, factor)
                found = descend(marginal, rule_of(marginal, order), start, clustering.modes[:, own])
                points.append(found.point)
                factors[replicate, own, own] = transform @ marginal.factor(found.point)
                converged[replicate] = found.status == CONVERGED
            for each, stretch in zip(terms, marginal.coefficients, strict=True):
                estimates = np.array(points)[:, stretch] @ each.rows.problem.transform.T
                refits[each.outcome.part] = estimates, converged
        return refits | {FACTOR: (factors, np.ones(len(counts), bool))}

    def _resampled(self, terms: Terms, counts: np.ndarray) -> Terms:
        weights = None
        if follow_up := terms.outcome.follow_up:
            weights = follow_up.weights(self.times(counts[None]))[0] * terms.outcome.weight_scale
        return replace(terms, rows=terms.rows.resampled(counts, weights))

"""Refits of resampled pilots, on the program that the fit itself compiled."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import jax
import numpy as np

from dahjax.data.follow_up import tally
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.optimiser.newton import CONVERGED
from dahjax.fitting.optimiser.scaled_regression import Problem, distinct_rows
from dahjax.fitting.parts.part_fit import PartFit, pose
from dahjax.fitting.prediction.patient_models import patterns
from dahjax.fitting.prediction.population import strata_of, with_fixed
from dahjax.limits import MAX_REPLICATES, checked_seed, whole_number
from dahjax.models.base import Model
from dahjax.runtime.progress import progress_bar
from dahjax.runtime.threads import in_threads

_COUNTS_AT_ONCE = 2**21
_REPLICATES_AT_ONCE = 250
_VALUES_IN_A_BATCH = 2**23
_MANY_KINDS, _SLOW_PIECE, _SLOW_PIECES = 500, 8, 4


def refit_bootstrap(
    fit: Fit,
    *,
    replicates: int,
    seed: int = 0,
    fixed: Mapping[str, object] | None = None,
    by: str | None = None,
) -> tuple[Model, np.ndarray]:
    """`fit.model(**fixed)`, or `fit.strata(by, **fixed)`, for resamples of the pilot, and which converged.

    Every leaf of the model has a leading axis of replicates, for `vmap`. With random effects, whole clusters
    are resampled.
    """
    batches = bootstrap_batches(fit, replicates=replicates, seed=seed, fixed=fixed, by=by)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *batches)


def bootstrap_batches(
    fit: Fit, *, replicates: int, seed: int, fixed: Mapping[str, object] | None, by: str | None
) -> Iterator[tuple[Model, np.ndarray]]:
    """`refit_bootstrap` for one run of replicates after another, so that memory does not grow with them."""
    replicates = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    seed, pilot, assembly, fixed = checked_seed(seed), fit._cohort.pilot, fit._usable(), fixed or {}
    clusters = None
    if assembly.clustering:
        from dahjax.fitting.random_effects import cluster_bootstrap  # Slow to import.

        clustering = cluster_bootstrap.for_resampling(assembly.clustering, [by, *fixed])
        assembly = replace(assembly, clustering=clustering)
        fit = replace(fit, _assembly=assembly)
        clusters = cluster_bootstrap.ClusterRefitter(clustering, fit.parts, fit._cohort)
    template = fit.model(**fixed) if by is None else fit.strata(by, **fixed)
    columns = list(dict.fromkeys(assembly.covariates + ([] if by is None else [by])))
    distinct, pattern_of_patient = patterns(with_fixed(pilot, fixed, fit._columns), columns)
    plain = [part for part in fit.parts.values() if not part._n_variances]
    refitters = {part.name: _Refitter(fit, part) for part in plain}
    follow_up = fit._cohort.follow_up
    patients = len(follow_up or pilot)
    step = int(np.clip(_COUNTS_AT_ONCE // patients, 1, _REPLICATES_AT_ONCE))
    values = len(distinct) + sum(map(np.size, jax.tree.leaves(template)))
    # Slow refits come a few at a time, so that progress shows and every thread has some.
    slow = clusters is not None or len(distinct) > _MANY_KINDS
    piece = max(min(_SLOW_PIECE, _VALUES_IN_A_BATCH // values), 1) if slow else step
    together = max(
        min(_SLOW_PIECES if slow else replicates, _VALUES_IN_A_BATCH // (piece * max(values, patients))), 1
    )
    if clusters:
        cluster_bootstrap.require_room(min(replicates, piece), template)

    # The caller draws its own bar, so only a listener hears of this one.
    bar = progress_bar(replicates, "Refitting bootstrap pilots", False)

    def resamples() -> Iterator[np.ndarray]:
        """How often each patient, or each cluster, is drawn."""
        units = len(clusters.clustering.labels) if clusters else patients
        for first in range(0, replicates, step):
            random = np.random.default_rng([seed, first])
            drawn = random.integers(units, size=(min(step, replicates - first), units))
            yield from np.split(tally(np.ones(drawn.shape), drawn, units), range(piece, len(drawn), piece))

    def refit(times: np.ndarray) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], np.ndarray]:
        refits = {}
        if clusters:
            refits, times = clusters.refit(times), clusters.times(times)
        if follow_up:
            times = times[:, : len(pilot)] * follow_up.weights(times)
        refits |= {name: refitter.refit(times) for name, refitter in refitters.items()}
        bar.update(len(times))
        return refits, tally(times, pattern_of_patient, len(distinct))

    def batch(pieces: list[np.ndarray]) -> tuple[Model, np.ndarray]:
        chunks = in_threads(refit, pieces)
        refits, counts = jax.tree.map(lambda *each: np.concatenate(each), *chunks)
        estimates = {name: refits[name][0] for name in refits}
        members = [np.arange(len(distinct))] if by is None else list(strata_of(distinct, by, fixed).values())
        leaves = []
        for rows in members:
            table, nodes = assembly.over_effects(distinct.iloc[rows])
            leaves += jax.tree.leaves(assembly.model(table, assembly.etas(table, estimates)))
            if assembly.recorded:
                # A stratum that a resample misses has no share, but its weights must still add up to 1.
                weights = counts[:, rows] + ~counts[:, rows].any(axis=1, keepdims=True)
                leaves.append(np.kron(weights / weights.sum(axis=1, keepdims=True), nodes[None]))
        if by is not None:
            sizes = np.stack([counts[:, rows].sum(axis=1) for rows in members], axis=1)
            leaves.append(sizes / sizes.sum(axis=1, keepdims=True))
        single, structure = jax.tree.flatten(template)
        stacked = [
            np.broadcast_to(leaf, (len(counts), *np.shape(one)))
            for leaf, one in zip(leaves, single, strict=True)
        ]
        return jax.tree.unflatten(structure, stacked), np.all([each for _, each in refits.values()], axis=0)

    waiting = resamples()
    return map(batch, ([first, *islice(waiting, together - 1)] for first in waiting))


class _Refitter:
    """A resample changes only the weights of a part's merged rows."""

    def __init__(self, fit: Fit, part: PartFit) -> None:
        self.problem: Problem | None = None
        if not part._designs:
            return
        outcome = fit._cohort.outcome(part.name)
        self.problem = pose(outcome, part._response, part._designs)
        # Patients whom this part does not see are counted in one more row, which is then dropped.
        self.row_of_patient = np.full(len(fit._patients), len(self.problem.y))
        self.row_of_patient[outcome.rows] = self.problem.row_of_patient
        one_each = np.unique(self.problem.row_of_patient, return_index=True)[1]
        etas = part._etas([design.matrix(outcome.table.iloc[one_each]) for design in part._designs.values()])
        self.starts = [self.problem.start_near(list(etas.values())), *self.problem.default_starts()]

    def refit(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates for each row of the `times` that each patient is drawn, and which converged."""
        if self.problem is None:
            return np.empty((len(times), 0)), np.ones(len(times), bool)
        weights = tally(times, self.row_of_patient, len(self.problem.y) + 1)
        first, inverse = distinct_rows(weights)
        weights = weights[first, :-1]
        points, failed = np.zeros((len(first), len(self.problem.owner))), np.ones(len(first), bool)
        for start in self.starts:
            if failed.any():
                result = self.problem.minimise(np.tile(start, (failed.sum(), 1)), weights[failed])
                points[failed] = result.point
                failed[failed] = result.status != CONVERGED
        return (points @ self.problem.transform.T)[inverse], ~failed[inverse]

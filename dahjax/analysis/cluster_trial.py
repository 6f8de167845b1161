"""A finished cluster trial: its patients by cluster and period, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from dahjax.analysis.cluster_means import CLUSTER_TESTS, FEWEST_CLUSTERS, cluster_contrast
from dahjax.analysis.estimates import Row, reported, t_interval, t_p_value
from dahjax.analysis.registry import ResolvedTest
from dahjax.analysis.unequal_variances import Contrast
from dahjax.data.findings import listed
from dahjax.errors import InputError
from dahjax.limits import MAX_CLUSTER_PERIODS, MAX_PERIODS
from dahjax.runtime.compiling import cached_jit

_contrast: Callable[..., Contrast] = cached_jit()(cluster_contrast)
# With fewer, unequal clusters or arms raise the type I error by a point or more.
_ENOUGH_CLUSTERS = 30


class ClusterPeriods(NamedTuple):
    cell: np.ndarray  # (patient): their place in the flattened arrays below
    patients: np.ndarray  # (cluster, period, 1)
    treated: np.ndarray

    @classmethod
    def of(cls, cluster: pd.Series, period: pd.Series | None, is_treated: np.ndarray) -> "ClusterPeriods":
        clusters, labels = pd.factorize(cluster)
        periods = np.zeros_like(clusters) if period is None else pd.factorize(period)[0]
        shape = (len(labels), int(periods.max()) + 1, 1)
        if shape[0] < FEWEST_CLUSTERS:
            raise InputError(
                f"{cluster.name!r} holds only {listed(labels)}. A test needs {FEWEST_CLUSTERS} clusters."
            )
        if shape[1] > MAX_PERIODS or shape[0] * shape[1] > MAX_CLUSTER_PERIODS:
            raise InputError(
                f"The data have {shape[0]:,} clusters and {shape[1]:,} periods. Give at most {MAX_PERIODS} "
                f"periods and {MAX_CLUSTER_PERIODS:,} cluster-periods: a period is a step of the design."
            )
        cell = clusters * shape[1] + periods
        patients, treated = (
            np.bincount(cell, weights, shape[0] * shape[1]).reshape(shape).astype(float)
            for weights in (None, is_treated)
        )
        if (mixed := np.unique(np.nonzero((treated > 0) & (treated < patients))[0])).size:
            remedy = (
                ". In a crossover or stepped wedge, name the periods' column with period="
                if period is None
                else " in one period. Correct the periods, or leave out the patients of a changeover"
            )
            raise InputError(
                f"{cluster.name!r} has both arms in {listed(labels[mixed])}{remedy}. If patients were "
                "randomised one by one, leave cluster out."
            )
        if not np.any(treated.any(0) & (patients - treated).any(0)):
            raise InputError(
                "No period has both arms, so treatment cannot be told from the passing of time. "
                "Check that period names the right column."
            )
        return cls(cell, patients, np.sign(treated))

    def row(self, test: ResolvedTest, category: np.ndarray, categories: int, level: float) -> Row:
        """From each patient's `category`."""
        counts, ranked = np.bincount(category, minlength=categories), test.name == "mann_whitney"
        ranks = (np.cumsum(counts) - counts / 2) / len(category) - 0.5
        scores = (ranks if ranked else test.settings.days(categories))[category].astype(float)
        sums = np.bincount(self.cell, scores, self.patients.size).reshape(self.patients.shape)
        with jax.enable_x64():
            found = _contrast(sums, self.patients, self.treated, np.array([scores @ scores]), len(sums))
        contrast = Contrast(*np.array(found)[:, 0])
        if np.isnan(contrast.estimate):
            note = "The comparison rests on one cluster, so it has no standard error."
            return {"measure": test.scale, "p_value": np.nan, "note": note}
        (clusters, periods, _), values = self.patients.shape, t_interval(contrast, level)
        note = (
            f"Means of {CLUSTER_TESTS[test.name]} in {clusters:,} clusters"
            f"{f' and {periods} periods, with period effects' * (periods > 1)}: t on {clusters - 2:,} "
            "degrees of freedom."
        )
        if clusters < _ENOUGH_CLUSTERS:
            note += " With so few clusters, its type I error can be above nominal."
        row: Row = {
            "p_value": t_p_value(contrast, test.null_contrast, test.settings.alternative),
            "note": note,
        }
        if not ranked:
            treated = self.treated.ravel()[self.cell] > 0
            means = {"control": float(scores[~treated].mean()), "treated": float(scores[treated].mean())}
            return row | means | reported(test.scale, values)
        wins = (0.5 + values).clip(0, 1)
        with np.errstate(divide="ignore"):
            return row | reported(test.scale, wins / (1 - wins))

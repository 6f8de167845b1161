"""The correlation of two patients' DAH in one cluster, which a cluster-randomised trial needs."""

import math

import numpy as np
import pandas as pd

from dahjax.data.follow_up import tally, weights_of
from dahjax.fitting.prediction.patient_models import Assembly, patterns
from dahjax.fitting.prediction.population import from_pmfs
from dahjax.fitting.random_effects.clustering import Clustering
from dahjax.fitting.random_effects.quadrature import Rule, gauss_hermite, population_rule

_PMFS = 2**14
_FEWEST_NODES, _MOST_NODES = 5, 1024
_ON_AN_AXIS = (3, 15)


def intracluster_correlation(assembly: Assembly, clustering: Clustering, patients: pd.DataFrame) -> float:
    """The covariance of two different patients of a cluster, over the variance of one.

    They share the random effects, and their covariates are those of two of one cluster's `patients`, so
    differences in case mix count too.
    """
    distinct, kind = patterns(patients, assembly.covariates)
    nodes, chances = _rule(clustering, len(distinct))
    powers = np.arange(assembly.window + 1)[:, None] ** np.array([[1, 2]])
    table = distinct.iloc[np.tile(np.arange(len(distinct)), len(nodes))]
    table = clustering.with_effects(table, np.repeat(nodes, len(distinct), axis=0))
    means, squares = from_pmfs(assembly, table, lambda pmfs: pmfs @ powers).T.reshape(2, len(nodes), -1)
    weights, cluster = weights_of(patients), clustering.numbers(patients)
    shares = np.bincount(kind, weights) / weights.sum()
    mean = chances @ means @ shares
    variance = chances @ squares @ shares - mean**2

    def by_cluster(values: np.ndarray) -> np.ndarray:
        return tally(values[None], cluster, len(clustering.labels))[0]

    def over_pairs(values: np.ndarray) -> np.ndarray:
        return by_cluster(values) ** 2 - by_cluster(values**2)

    products = chances @ np.array([over_pairs(weights * (each[kind] - mean)) for each in means])
    paired = np.bincount(cluster, minlength=len(products)) > 1
    covariance = np.average(
        products[paired] / over_pairs(weights)[paired], weights=by_cluster(weights)[paired]
    )
    return float(max(covariance, 0) / variance) if variance > 0 else 0.0


def _rule(clustering: Clustering, kinds: int) -> Rule:
    """A mean is smoother in the effects than a pmf, so it needs fewer nodes."""
    room, varying = np.clip(_PMFS // kinds, _FEWEST_NODES, _MOST_NODES), np.array(clustering.pmf_orders) > 1
    orders = np.minimum(
        clustering.pmf_orders, np.clip(int(room ** (1 / max(varying.sum(), 1))), *_ON_AN_AXIS)
    )
    if math.prod(orders.tolist()) <= _MOST_NODES:
        return gauss_hermite(orders.tolist())
    nodes, weights = population_rule(clustering.pmf_orders, 32)
    return Rule(nodes[0], weights)

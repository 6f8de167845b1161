"""Cluster trials against NumPy, warm; their cost against cluster size; and their type I error.

Run: python -m benchmarks.clusters
"""

from dataclasses import replace
from functools import partial

import numpy as np

import dahjax as dj
from benchmarks.peers import cluster_peer
from benchmarks.scenario import CONTROL, TREATED, TRIALS
from benchmarks.timing import best_time, print_hardware

PMFS = [np.asarray(arm.pmf(), float) for arm in (CONTROL, TREATED)]
# With their numbers of clusters.
DESIGNS = {
    dj.Clusters(size=50, icc=0.02): 40,
    dj.Clusters(size=60, icc=0.02, layout="crossover", periods=4, autocorrelation=0.8): 12,
    dj.Clusters(size=20, icc=0.05, layout="stepped_wedge", periods=5, autocorrelation=0.8): 24,
}
# NumPy's time is proportional to its trials.
PEER_TRIALS = 2_000


def _power(clusters: dj.Clusters, count: int, **options: object):
    return dj.power(
        CONTROL, TREATED, n=count * clusters.size * clusters.periods, clusters=clusters, **options
    )


def _peer(clusters: dj.Clusters, count: int, test: str) -> None:
    """Under the null and the alternative, as dahjax does."""
    schedule = cluster_peer.schedule(clusters.layout, count, clusters.periods)
    settings = {"size": clusters.size, "icc": clusters.icc, "autocorrelation": clusters.autocorrelation or 1}
    for treated in PMFS:
        cluster_peer.t_statistics(
            [PMFS[0], treated], schedule, ranks=test == "mann_whitney", trials=PEER_TRIALS, **settings
        )


def speeds() -> None:
    print(f"{TRIALS:,} trials a hypothesis, warm")
    for clusters, count in DESIGNS.items():
        for test in ("welch", "mann_whitney"):
            ours = best_time(partial(_power, clusters, count, test=test, trials=TRIALS), 4)
            peer = best_time(partial(_peer, clusters, count, test), 1) * TRIALS / PEER_TRIALS
            print(f"{clusters.layout:14} {test:13} {ours:6.3f} s  {peer / ours:4.0f}x NumPy")


def cost_by_size(trials: int = 1_024) -> None:
    print(f"\n{trials:,} trials of 20 parallel clusters, warm")
    for size in (10, 50, 250, 1_000, 2_000, 20_000, 1_000_000):
        call = partial(_power, dj.Clusters(size=size, icc=0.02), 20, trials=trials)
        print(f"{size:9,} patients a cluster  {best_time(call, 2):6.3f} s")


def type1_errors() -> None:
    print("\nType I error at a nominal 5%, with mean ranks, for 8, 12 and 24 clusters")
    for clusters in DESIGNS:
        for size_cv in (0, 0.7):
            unequal, patients = replace(clusters, size=12, size_cv=size_cv), 12 * clusters.periods
            table = dj.power(CONTROL, TREATED, n=patients * np.array([8, 12, 24]), clusters=unequal)
            print(f"{clusters.layout:14} size_cv {size_cv:3}", *map("{:6.1%}".format, table.type1_error))


if __name__ == "__main__":
    print_hardware()
    speeds()
    cost_by_size()
    type1_errors()

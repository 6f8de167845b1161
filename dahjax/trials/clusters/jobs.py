"""From a cluster design and its arms to the engine's jobs, and to the power of a very large trial."""

import math
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import scipy  # loads scipy.special on first use

from dahjax.runtime.compiling import runs_on_cpu
from dahjax.trials.clusters.blocks import STREAMS, ClusterBlock, ClusterTrials
from dahjax.trials.clusters.drawing import (
    PATIENTS_AT_ONCE,
    ByCategory,
    ByPatient,
    LatentArm,
    normal_quantiles,
)
from dahjax.trials.clusters.latent import Series, cuts_of, latent_correlations, moments
from dahjax.trials.engine.blocks import Looks
from dahjax.trials.engine.random_bits import stream_keys
from dahjax.trials.engine.runner import shared_block
from dahjax.trials.rates import Outcomes

if TYPE_CHECKING:
    from dahjax.trials.design.clusters import Clusters
    from dahjax.trials.design.design import Design
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

_SIZE_QUANTILES = 1024
# Drawing one category's count costs about as much as drawing this many patients.
_PATIENTS_A_SPLIT = 16
_BYTES_TO_ANALYSE = 48  # a cluster-period


@cache
def cluster_sizes(mean: int, cv: float) -> np.ndarray:
    """Equally likely sizes with exactly this mean: one patient, plus quantiles of a gamma distribution."""
    if not cv:
        return np.full(_SIZE_QUANTILES, mean, np.int32)
    extra = scipy.special.gammaincinv(
        ((mean - 1) / (cv * mean)) ** 2, (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES
    )
    running = np.round(np.cumsum(extra) / extra.mean() * (mean - 1))
    return 1 + np.diff(running, prepend=0).astype(np.int32)


def latent_arm(
    clusters: "Clusters", way: ByPatient | ByCategory, chances: np.ndarray, kept: np.ndarray, days: np.ndarray
) -> LatentArm:
    """From the chances by (scenario, category)."""
    same, apart = latent_correlations(chances, days, clusters.icc, clusters._persistence)
    lasting, passing, patient = np.sqrt([apart, same - apart, 1 - same]).astype(np.float32)
    return LatentArm(
        lasting, passing, patient, way.scale(cuts_of(chances)), None if np.all(kept == 1) else kept
    )


def way_of(largest: int, categories: int) -> ByPatient | ByCategory:
    """The faster one, for cluster-periods of up to this size."""
    if largest >= _PATIENTS_A_SPLIT * categories:
        return ByCategory(categories)
    return ByPatient(categories, _padded(math.ceil(largest / PATIENTS_AT_ONCE), 16))


def _padded(count: int, least: int) -> int:
    """To a power of two, so that nearby sizes share a compiled program."""
    return 1 << (max(count, least) - 1).bit_length()


def _arms(scenarios: "Scenarios", control: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each arm's chances by (scenario or 1, category), and its chances of being analysed."""
    first, second, *kept = (each[control % len(each), :, 0] for each in scenarios.chances)
    return [
        (arm, np.broadcast_to(own[0], arm.shape[1:])) for arm, own in zip((first, second), kept, strict=True)
    ]


def _trials_at_once(bytes_a_trial: int) -> int:
    budget, most = (2**25, 256) if runs_on_cpu() else (2**29, 2**12)
    return 1 << min(max(budget // bytes_a_trial, 1), most).bit_length() - 1


def cluster_outcomes(
    simulation: "Simulation", clusters: "Clusters", sizes: np.ndarray, alphas: Sequence[float]
) -> Outcomes:
    design, scenarios = simulation.design, simulation.scenarios
    layout, categories = clusters._round(design), scenarios.treated.shape[-1]
    a_round, days = layout.size * clusters.size, design.test.settings.days(categories)
    room = _padded(int(sizes.max()) // a_round, 64 // layout.size)
    keys = np.stack([stream_keys(simulation.run.seed, stream, 1)[:, 0] for stream in STREAMS])
    patients = cluster_sizes(clusters.size, clusters.size_cv)
    way = way_of(int(patients.max()), categories)

    def job(looks: Looks, control: int, members: np.ndarray) -> ClusterTrials:
        first, second = (
            latent_arm(clusters, way, chances if len(chances) == 1 else chances[members], kept, days)
            for chances, kept in _arms(scenarios, control)
        )
        rounds = (looks.enrolled.sum((0, 2)) // a_round).astype(np.int32)
        schedule = rounds, looks.steps, looks.step_of, looks.bounds
        return ClusterTrials(keys, (first, second), patients, normal_quantiles(), *schedule)

    outcomes = math.prod(way.shape) * np.dtype(way.dtype).itemsize
    held = room * (_BYTES_TO_ANALYSE + outcomes * (design.test.name == "mann_whitney")) + 8 * outcomes
    block = _trials_at_once(layout.size * min(scenarios.treated.shape[1], 17) * held)
    block = shared_block(block, simulation.run.trials)
    return simulation.looked_at(
        sizes,
        alphas,
        ClusterBlock(design.test, tuple(map(tuple, layout.tolist())), room, way),
        job,
        lambda program: program._replace(block=block, splitting=False, dtype="float64"),
    )


def cluster_drift(clusters: "Clusters", design: "Design", scenarios: "Scenarios") -> float:
    """E[z] / √patients with known variances, which are taken as the mean of the two arms'."""
    layout, arms = clusters._round(design), _arms(scenarios, 0)
    chances = np.stack([arm[-1] for arm, _ in arms])
    analysed = chances * np.stack([kept for _, kept in arms])
    shares, days = np.array([1 - layout.mean(), layout.mean()]), design.test.settings.days(chances.shape[1])
    pooled = shares @ analysed
    scores = (np.cumsum(pooled) - pooled / 2) / pooled.sum() if design.test.name == "mann_whitney" else days
    means, variances = moments(analysed / analysed.sum(1, keepdims=True), scores)
    series, weights = Series.of(chances, scores, clusters.icc), variances * shares[::-1]
    same, apart = (
        weights @ series.at(latent)
        for latent in latent_correlations(chances, days, clusters.icc, clusters._persistence)
    )
    patients = cluster_sizes(clusters.size, clusters.size_cv) * pooled.sum()
    own = same - apart + max(weights.sum() - same, 1e-12) / patients
    # The information splits into that within clusters and that between their means.
    x, periods = layout - layout.mean(0, keepdims=True), layout.shape[1]
    between = periods * np.sum(x.mean(1) ** 2)
    information = np.mean((np.sum(x**2) - between) / own + between / (own + periods * apart))
    effect = means[1] - means[0] - design.test.null_contrast
    sign = -1 if design.test.settings.alternative == "less" else 1
    return float(sign * effect * np.sqrt(information / (layout.size * clusters.size)))

"""From a cluster design and its arms to the engine's jobs, and to the power of a very large trial."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaincinv

from dahjax.runtime.compiling import runs_on_cpu
from dahjax.trials.clusters.blocks import STREAMS, ClusterBlock, ClusterTrials, LatentArm
from dahjax.trials.clusters.latent import Series, cuts_of, latent_correlations, moments
from dahjax.trials.engine.blocks import Looks
from dahjax.trials.engine.random_bits import stream_keys
from dahjax.trials.rates import Outcomes

if TYPE_CHECKING:
    from dahjax.trials.design.clusters import Clusters
    from dahjax.trials.design.design import Design
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

_SIZE_QUANTILES = 1024
# From this many patients in the largest cluster-period, splitting their count beats drawing each.
SPLITS_FROM = 2_048


@cache
def cluster_sizes(mean: int, cv: float) -> np.ndarray:
    """Equally likely sizes with exactly this mean: one patient, plus quantiles of a gamma distribution."""
    if not cv:
        return np.full(_SIZE_QUANTILES, mean, np.int32)
    extra = gammaincinv(((mean - 1) / (cv * mean)) ** 2, (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES)
    running = np.round(np.cumsum(extra) / extra.mean() * (mean - 1))
    return 1 + np.diff(running, prepend=0).astype(np.int32)


def latent_arm(clusters: "Clusters", chances: np.ndarray, kept: np.ndarray, days: np.ndarray) -> LatentArm:
    """From the chances by (scenario, category)."""
    same, apart = latent_correlations(chances, days, clusters.icc, clusters._persistence)
    unit = np.sqrt(1 - same)
    parts = (cuts_of(chances).T / unit[None], np.sqrt(apart) / unit, np.sqrt(same - apart) / unit)
    cuts, lasting, passing = (part.astype(np.float32) for part in parts)
    return LatentArm(cuts, lasting, passing, None if np.all(kept == 1) else kept.astype(np.float32))


def _arms(scenarios: "Scenarios", control: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each arm's chances by (scenario or 1, category), and its chances of being analysed."""
    first, second, *kept = (each[control % len(each), :, 0] for each in scenarios.chances)
    return [
        (arm, np.broadcast_to(own[0], arm.shape[1:])) for arm, own in zip((first, second), kept, strict=True)
    ]


def _trials_at_once(numbers_a_round: int, numbers_kept: int) -> int:
    """On a CPU, a round stays in cache. What is kept of all rounds bounds the memory."""
    cached, least, most = (2**17, 32, 128) if runs_on_cpu() else (2**24, 32, 2**12)
    trials = min(int(np.clip(cached // numbers_a_round, least, most)), max(2**24 // numbers_kept, 1))
    return 1 << trials.bit_length() - 1


def cluster_outcomes(
    simulation: "Simulation", clusters: "Clusters", sizes: np.ndarray, alphas: Sequence[float]
) -> Outcomes:
    design, scenarios = simulation.design, simulation.scenarios
    layout, categories = clusters._round(design), scenarios.treated.shape[-1]
    a_round, days = layout.size * clusters.size, design.test.settings.days(categories)
    # In powers of two, so that nearby sizes share a compiled program.
    room = max(
        1 << int(sizes.max() // a_round - 1).bit_length(), 1 << (128 // layout.size or 1).bit_length() - 1
    )
    keys = np.stack([stream_keys(simulation.run.seed, stream, 1)[:, 0] for stream in STREAMS])
    patients = cluster_sizes(clusters.size, clusters.size_cv)

    def job(looks: Looks, control: int, members: np.ndarray) -> ClusterTrials:
        first, second = (
            latent_arm(clusters, chances if len(chances) == 1 else chances[members], kept, days)
            for chances, kept in _arms(scenarios, control)
        )
        rounds = (looks.enrolled.sum((0, 2)) // a_round).astype(np.int32)
        return ClusterTrials(
            keys, (first, second), patients, rounds, looks.steps, looks.step_of, looks.bounds
        )

    cells = layout.size * min(scenarios.treated.shape[1], 17)
    numbers_a_cell = 16 + 2 * layout.shape[1] + categories * (design.test.name == "mann_whitney")
    block = _trials_at_once(cells * categories, cells * (room * numbers_a_cell + 4 * categories))
    return simulation.looked_at(
        sizes,
        alphas,
        ClusterBlock(design.test, tuple(map(tuple, layout.tolist())), room),
        job,
        lambda program: program._replace(
            block=block, splitting=bool(patients.max() >= SPLITS_FROM), dtype="float32"
        ),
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

"""Cluster trials patient by patient in NumPy and SciPy, sharing no code with dahjax."""

import numpy as np
from scipy import optimize, special, stats

_NODES, _WEIGHTS = special.roots_hermitenorm(80)
_PATIENTS_AT_ONCE = 500_000


def schedule(layout: str, clusters: int, periods: int, allocation: int = 1) -> np.ndarray:
    """Whether each cluster is treated in each period."""
    cluster, period = np.indices((clusters, periods))
    if layout == "parallel":
        return cluster % (1 + allocation) > 0
    return (cluster + period) % 2 == 1 if layout == "crossover" else period > cluster % (periods - 1)


def cuts(pmf: np.ndarray) -> np.ndarray:
    return special.ndtri(np.cumsum(pmf / pmf.sum())[:-1].clip(0, 1))


def latent_correlation(pmf: np.ndarray, icc: float) -> float:
    """That of two patients' normals, for which their days have the correlation `icc`. By quadrature."""
    days, weights = np.arange(len(pmf)), _WEIGHTS / _WEIGHTS.sum()

    def excess(rho: float) -> float:
        means = special.ndtr((rho**0.5 * _NODES[:, None] - cuts(pmf)) / (1 - rho) ** 0.5).sum(1)
        return weights @ (means - pmf @ days) ** 2 / (pmf @ (days - pmf @ days) ** 2) - icc

    return optimize.brentq(excess, 0, 0.95) if icc else 0.0


def robust_t(means: np.ndarray, patients: np.ndarray, within: np.ndarray, treated: np.ndarray, null: float):
    """Generalised least squares, from `means` and `patients` by (trial, cluster, period). None is empty."""
    _, clusters, periods = means.shape
    x = np.dstack([np.tile(np.eye(periods), (clusters, 1, 1)), treated])

    def fitted(inverse: np.ndarray):
        weighted = inverse @ x
        bread = np.linalg.inv((x.mT @ weighted).sum(1))
        beta = np.einsum("bpq,bctq,bct->bp", bread, weighted, means, optimize=True)
        return weighted, bread, beta, means - np.einsum("ctp,bp->bct", x, beta)

    residuals = fitted(patients[..., None] * np.eye(periods))[3] * patients**0.5
    cells, apart = clusters * periods, 1 - np.eye(periods)
    inflation = cells / (cells - periods - 1)
    products, pairs = (np.sum((each @ apart) * each, (1, 2)) for each in (residuals, patients**0.5))
    lasting = (inflation * products / np.maximum(pairs, 1)).clip(0)
    both = (inflation * np.sum(residuals**2, (1, 2)) - cells * within) / patients.sum((1, 2))
    own = (both - lasting).clip(0)[:, None, None] + within[:, None, None] / patients
    covariance = lasting[:, None, None, None] + own[..., None] * np.eye(periods)
    weighted, bread, beta, residuals = fitted(np.linalg.inv(covariance))
    influence = np.einsum("bctp,bp->bct", weighted, bread[:, -1])
    of_residuals = covariance - x @ bread[:, None] @ x.mT
    whole, left = (np.einsum("bct,bcts,bcs->bc", influence, v, influence) for v in (covariance, of_residuals))
    variance = np.sum(np.sum(influence * residuals, 2) ** 2 * whole / left, 1)
    return (beta[:, -1] - null) / variance**0.5


def t_statistics(
    pmfs: list[np.ndarray],
    treated: np.ndarray,
    *,
    size: int,
    icc: float,
    autocorrelation: float = 1.0,
    size_cv: float = 0.0,
    ranks: bool = False,
    lost: tuple[float | np.ndarray, float | np.ndarray] = (0.0, 0.0),
    null: float = 0.0,
    trials: int,
    seed: int = 0,
) -> np.ndarray:
    """Each trial's t. `lost` is each arm's chance of dropout, which may be by days."""
    stream, found = np.random.default_rng(seed), []
    same, apart = (
        np.array([latent_correlation(pmf, value) for pmf in pmfs])[treated.astype(int)]
        for value in (icc, icc * autocorrelation)
    )
    at_once, categories = max(_PATIENTS_AT_ONCE // (treated.size * size), 1), len(pmfs[0])
    chance_lost = np.stack([np.broadcast_to(each, categories) for each in lost])
    for first in range(0, trials, at_once):
        shape = (min(at_once, trials - first), *treated.shape)
        sizes = np.full(shape, size)
        if size_cv:
            spread = (size_cv * size) ** 2 / (size - 1)
            sizes[:] = 1 + np.round(stream.gamma((size - 1) / spread, spread, (*shape[:2], 1)))
        effects = apart**0.5 * stream.standard_normal((*shape[:2], 1))
        effects += (same - apart) ** 0.5 * stream.standard_normal(shape)
        cell = np.repeat(np.arange(sizes.size), sizes.ravel())
        arm, noise = (np.broadcast_to(each, shape).ravel()[cell] for each in (treated, (1 - same) ** 0.5))
        latent = effects.ravel()[cell] + noise * stream.standard_normal(len(cell))
        days = np.empty(len(cell), int)
        for pmf, members in zip(pmfs, (~arm, arm), strict=True):
            days[members] = np.searchsorted(cuts(pmf), latent[members])
        if chance_lost.any():
            kept = stream.random(len(cell)) >= chance_lost[arm.astype(int), days]
            days, cell = days[kept], cell[kept]
        scores = days.astype(float)
        if ranks:
            ends = np.searchsorted(cell, np.arange(1, shape[0]) * treated.size)
            scores = np.concatenate([stats.rankdata(trial) / len(trial) for trial in np.split(days, ends)])
        patients, sums, squares = (
            np.bincount(cell, values, sizes.size).reshape(shape) for values in (None, scores, scores**2)
        )
        within = np.sum(squares - sums**2 / patients, (1, 2)) / np.sum(patients - 1, (1, 2))
        found.append(robust_t(sums / patients, patients, within, treated, null))
    return np.concatenate(found)

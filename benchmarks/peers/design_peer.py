"""Trials with several arms and looks, simulated patient by patient in NumPy and SciPy, with no dahjax."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

# From the control's and a treatment's days by (trial, patient), to a number that is high if treatment helps.
Evidence = Callable[[np.ndarray, np.ndarray], np.ndarray]


def mann_whitney_z(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
    return stats.norm.isf(stats.mannwhitneyu(treated, control, alternative="greater", axis=1).pvalue)


def mean_and_variance(control: np.ndarray, treated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance = sum(arm.var(1, ddof=1) / arm.shape[1] for arm in (control, treated))
    return treated.mean(1) - control.mean(1), variance


def posterior_of_means(prior_mean: float, prior_sd: float) -> Evidence:
    """The probability that treatment adds days, with each trial's own standard error."""

    def evidence(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
        difference, variance = mean_and_variance(control, treated)
        precision = 1 / variance + 1 / prior_sd**2
        return stats.norm.cdf((difference / variance + prior_mean / prior_sd**2) / np.sqrt(precision))

    return evidence


def simulate(
    pmfs: Sequence[np.ndarray],
    sizes: Sequence[Sequence[int]],
    efficacy: Sequence[Sequence[float]],
    futility: float = -np.inf,
    *,
    evidence: Evidence = mann_whitney_z,
    trials: int = 10_000,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """By (treatment, trial): whether it was found better, and its last look.

    `pmfs` and `sizes` (by look) start with the control arm's. `efficacy` has the bounds by look for a trial
    in which 0, 1, ... treatments have been found better. The last row goes on.
    """
    stream, bounds, looks = np.random.default_rng(seed), np.array(efficacy), len(sizes[0])
    days = [
        np.searchsorted(np.cumsum(pmf) / np.sum(pmf), stream.random((trials, size[-1]))).astype(np.int16)
        for pmf, size in zip(pmfs, sizes, strict=True)
    ]
    better, last = np.zeros((len(days) - 1, trials), bool), np.full((len(days) - 1, trials), looks)
    for look in range(looks):
        control, *treated = (arm[:, : size[look]] for arm, size in zip(days, sizes, strict=True))
        found, running = np.array([evidence(control, arm) for arm in treated]), last == looks
        for _ in treated:
            better |= running & (found > bounds[np.minimum(better.sum(0), len(bounds) - 1), look])
        last[running & (better | (found <= futility) | (look == looks - 1))] = look
    return better, last

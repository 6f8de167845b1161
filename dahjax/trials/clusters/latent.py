"""The normal scale on which a cluster's patients are correlated, and what that does to their days.

A patient falls in the category whose cuts enclose a standard normal, so each arm keeps its pmf. By Mehler's
formula, the covariance of two patients' scores is a power series in the correlation of their normals.
"""

from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.special on first use

# Stands for an infinite cut.
_FAR = 30.0
_NEWTON_STEPS = 100


def cuts_of(chances: np.ndarray) -> np.ndarray:
    """The upper cut of each category, on the last axis."""
    cuts = np.clip(scipy.special.ndtri(np.clip(np.cumsum(chances, axis=-1), 0, 1)), -_FAR, _FAR)
    cuts[..., -1] = _FAR
    return cuts


def moments(chances: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = chances @ scores
    return mean, np.sum(chances * (scores - mean[..., None]) ** 2, axis=-1)


class Series(NamedTuple):
    """Two patients' scores have as correlation `terms` (..., power) times the latent's powers."""

    terms: np.ndarray

    @classmethod
    def of(cls, chances: np.ndarray, scores: np.ndarray, icc: float) -> "Series":
        """With enough terms to reach `icc`."""
        cuts, steps, variance = cuts_of(chances)[..., :-1], np.diff(scores), moments(chances, scores)[1]
        before, hermite, found = np.zeros_like(cuts), np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), []
        for order in range(1, 48 if icc <= 0.2 else 2048):
            found.append((hermite @ steps) ** 2 / order)
            before, hermite = hermite, (cuts * hermite - (order - 1) ** 0.5 * before) / order**0.5
        varies = variance[..., None] > 1e-12
        terms = np.stack(found, axis=-1) / np.where(varies, variance[..., None], 1)
        # Scores that never vary have no correlation to match, and any series will do.
        terms = np.where(varies, terms, np.arange(len(found)) == 0)
        return cls(np.concatenate([terms, np.maximum(1 - terms.sum(-1, keepdims=True), 0)], axis=-1))

    def at(self, latent: np.ndarray) -> np.ndarray:
        return np.sum(self.terms * latent[..., None] ** np.arange(1, self.terms.shape[-1] + 1), axis=-1)

    def solved(self, correlation: float) -> np.ndarray:
        """The latent that gives it. The series is convex, so Newton's steps fall to it from above."""
        powers = np.arange(1, self.terms.shape[-1] + 1)
        latent = np.minimum(correlation / self.terms[..., 0], 1)
        for _ in range(_NEWTON_STEPS):
            excess = self.at(latent) - correlation
            if np.all(excess < 1e-12):
                break
            latent = latent - excess / np.sum(self.terms * powers * latent[..., None] ** (powers - 1), -1)
        return latent


def latent_correlations(
    chances: np.ndarray, days: np.ndarray, icc: float, autocorrelation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of two patients of a cluster, in one period and in two, for each arm of `chances` (..., category)."""
    series = Series.of(chances, days, icc)
    same = series.solved(icc)
    return same, np.minimum(series.solved(icc * autocorrelation), same)

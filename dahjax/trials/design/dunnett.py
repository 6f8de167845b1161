"""The level at which each treatment is tested so that, sharing one control arm, they spend alpha in all."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # loads scipy.special on first use

_PATHS = 2**17
_MOST_ROUNDS = 40


def dunnett_level(
    alpha: float,
    ratios: Sequence[float],
    fractions: Sequence[float],
    two_sided: bool,
    bounds_at: Callable[[float], np.ndarray],
) -> float:
    """`bounds_at(level)` is the z at each look that one treatment alone crosses with that chance."""
    # Two treatments' z have the correlation of their loadings' product.
    loadings, level = np.sqrt(np.divide(ratios, np.add(1, ratios))), alpha / len(ratios)
    for _ in range(_MOST_ROUNDS):
        bounds = bounds_at(level)
        if np.isinf(bounds[:-1]).all():
            overlap = _any_crosses(bounds[-1], loadings, two_sided) / (len(ratios) * level)
        else:
            overlap = _simulated_overlap(bounds, loadings, fractions, two_sided)
        level, before = alpha / (len(ratios) * overlap), level
        if abs(level / before - 1) < (1e-9 if len(bounds) == 1 else 1e-3):
            break
    return level


def _any_crosses(bound: float, loadings: np.ndarray, two_sided: bool) -> float:
    """Given the control arm's error, the treatments are independent."""
    shared, spread = np.linspace(-12, 12, 4_801)[:, None], np.sqrt(1 - loadings**2)
    crossing = scipy.special.ndtr((loadings * shared - bound) / spread) + two_sided * scipy.special.ndtr(
        (-loadings * shared - bound) / spread
    )
    weights = np.exp(-(shared[:, 0] ** 2) / 2)
    return float(weights @ -np.expm1(np.log1p(-np.minimum(crossing, 1 - 1e-16)).sum(1)) / weights.sum())


def _simulated_overlap(
    bounds: np.ndarray, loadings: np.ndarray, fractions: Sequence[float], two_sided: bool
) -> float:
    """The chance that any treatment crosses, over the sum of their own chances.

    Their own chances are known exactly, so simulating this ratio alone gives the level within about 0.5%.
    """
    stream = np.random.RandomState(0)  # the one generator whose numbers NumPy promises to keep
    scores, crossed = np.zeros((len(loadings), _PATHS)), np.zeros((len(loadings), _PATHS), bool)
    for bound, fraction, step in zip(bounds, fractions, np.diff(fractions, prepend=0), strict=True):
        errors = stream.standard_normal((len(loadings) + 1, _PATHS)) * np.sqrt(step)
        scores += loadings[:, None] * errors[0] + np.sqrt(1 - loadings[:, None] ** 2) * errors[1:]
        crossed |= (abs(scores) if two_sided else scores) > bound * np.sqrt(fraction)
    return float(crossed.any(0).sum() / crossed.sum()) if crossed.any() else 1.0

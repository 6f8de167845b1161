"""Normal and binomial tails for a plain fit and size, which take less time than importing SciPy."""

import math
from statistics import NormalDist

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.typing import ArrayLike

_STANDARD = NormalDist()
_MANY = 20_000  # For more values than this, SciPy repays its import.


def _quantile(p: float) -> float:
    return _STANDARD.inv_cdf(p) if 0 < p < 1 else {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def normal_quantile(p: ArrayLike) -> np.ndarray:
    if np.size(p) > _MANY:
        return scipy.special.ndtri(np.asarray(p, float))
    with np.errstate(invalid="ignore"):
        return np.vectorize(_quantile, otypes=[float])(p)[()]


def normal_cdf(z: ArrayLike) -> np.ndarray:
    if np.size(z) > _MANY:
        return scipy.special.ndtr(np.asarray(z, float))
    with np.errstate(invalid="ignore"):
        return np.vectorize(math.erfc, otypes=[float])(np.divide(z, -math.sqrt(2))) / 2


def surely_few(events: ArrayLike, trials: ArrayLike, chance: ArrayLike, level: float) -> np.ndarray:
    """Whether so few binomial events or fewer have a probability under `level`, which is under a half."""
    events, trials, chance = np.broadcast_arrays(events, trials, chance)
    expected = trials * chance
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs = (events, expected), (trials - events, trials - expected)
        deviance = 2 * sum(np.where(seen > 0, seen * np.log(seen / due), 0) for seen, due in pairs)
    # The tail is at least the normal one of the signed root of the deviance (Zubkov and Serov, 2013).
    few = np.array((events < expected) & (deviance > 0.99 * normal_quantile(level) ** 2))
    if few.any():
        few[few] = scipy.special.bdtr(events[few], trials[few], chance[few]) < level
    return few

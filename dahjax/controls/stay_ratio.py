"""What a stay ratio does to one stay, under every family and for observed patients alike."""

import math
from typing import TypeVar

import jax
import numpy as np

from dahjax.distributions.links import namespace

Numbers = TypeVar("Numbers", np.ndarray, jax.Array)
# Stands for log 0, which would give NaN where it is taken no times.
_NEVER = -1e3


class StayRatio:
    """The chance of each stay on `0..window` (columns), for stays of `floor + extra` days (rows).

    A ratio r below 1 keeps each of the extra days with chance r. Above 1, each of them brings a Poisson
    number of further days, with mean r − 1. Either way their mean is multiplied by r. The last column holds
    all stays that fill the window.
    """

    def __init__(self, extra: np.ndarray, floor: np.ndarray | int, window: int) -> None:
        self._extra = extra[:, None]
        self._kept = np.arange(window) - np.reshape(floor, (-1, 1))
        self._lost = self._extra - self._kept
        factorial = np.array([math.lgamma(k + 1) for k in range(extra.max(initial=0) + 2 * window + 1)])
        ways = factorial[self._extra] - factorial[abs(self._kept)] - factorial[abs(self._lost)]
        self._ways_to_lose = np.where((self._kept >= 0) & (self._lost >= 0), ways, -np.inf)
        self._ways_to_gain = np.where(self._lost <= 0, -factorial[abs(self._lost)], -np.inf)

    def chances(self, log_ratio: float) -> np.ndarray:
        ratio = np.asarray(log_ratio, float)
        with np.errstate(divide="ignore"):
            return _completed(self._shorter(ratio) if log_ratio <= 0 else self._longer(ratio))

    def traced_chances(self, log_ratio: jax.Array) -> jax.Array:
        tiny = jax.numpy.finfo(log_ratio.dtype).eps ** 2
        shorter, longer = self._shorter(log_ratio.clip(max=-tiny)), self._longer(log_ratio.clip(min=tiny))
        return _completed(jax.numpy.where(log_ratio <= 0, shorter, longer))

    def _shorter(self, log_ratio: Numbers) -> Numbers:
        xp = namespace(log_ratio)
        log_loss = xp.maximum(xp.log(-xp.expm1(log_ratio)), _NEVER)
        return xp.exp(self._ways_to_lose + log_ratio * self._kept + log_loss * self._lost)

    def _longer(self, log_ratio: Numbers) -> Numbers:
        xp = namespace(log_ratio)
        growth = xp.expm1(log_ratio)
        log_mean = xp.log(growth) + np.where(self._extra > 0, np.log(np.maximum(self._extra, 1)), _NEVER)
        return xp.exp(self._ways_to_gain - log_mean * self._lost - growth * self._extra)


def _completed(within: Numbers) -> Numbers:
    xp = namespace(within)
    return xp.concatenate([within, xp.maximum(1 - within.sum(1, keepdims=True), 0)], axis=1)


def within_window(table: np.ndarray) -> np.ndarray:
    """Chances by stay (rows) and care days (columns), with care cut off at the days that the stay leaves."""
    days = np.arange(len(table))
    care = np.minimum(days, days[::-1, None])
    return np.bincount((days[:, None] * days.size + care).ravel(), table.ravel(), table.size).reshape(
        table.shape
    )


def home_days(table: np.ndarray) -> np.ndarray:
    """The chance of each number of days at home, from chances by stay (rows) and care days (columns)."""
    days = np.arange(len(table))
    return np.bincount(np.maximum(days[::-1, None] - days, 0).ravel(), table.ravel())

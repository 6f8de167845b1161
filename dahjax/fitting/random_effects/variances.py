"""Standard deviations and correlations, with intervals, from the factor of the effects' covariance."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dahjax.distributions.tails import normal_quantile
from dahjax.fitting.parts.part_fit import BOUNDARY, UNIDENTIFIED

_Z = float(normal_quantile(0.975))
_WIDEST = 100.0  # On the log scale, so that a limit stays finite.


class Component(NamedTuple):
    """The SD of an effect if `first` is `second`, or else the correlation of two. Intervals are 95%."""

    first: int
    second: int
    estimate: float
    std_error: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    note: str = ""


def components_of(
    factor: np.ndarray, spread: np.ndarray, flat: np.ndarray, linked: np.ndarray, singular: np.ndarray
) -> list[Component]:
    """By the delta method, on the log scale for an SD and Fisher's scale for a correlation.

    `spread[..., d]` is the factor's change for one standard error along direction d, and `flat` marks the
    directions without information. `linked` marks the pairs whose correlation is estimated, and `singular`
    the effects that earlier ones determine.
    """
    sds = np.linalg.norm(factor, axis=1)
    zero = sds == 0
    unit = factor / np.where(zero, 1, sds)[:, None]
    relative = spread / np.where(zero, 1, sds)[:, None, None]
    log_sds = np.einsum("ac,acd->ad", unit, relative)

    def error(changes: np.ndarray) -> float:
        known, unknown = np.linalg.norm(changes[~flat]), np.linalg.norm(changes[flat])
        return float(known) if known > unknown else np.nan

    components = []
    for a, sd in enumerate(sds.tolist()):
        if zero[a] or np.isnan(log_error := error(log_sds[a])):
            components.append(Component(a, a, sd, note=BOUNDARY if zero[a] else UNIDENTIFIED))
            continue
        lower, upper = sd * np.exp(min(_Z * log_error, _WIDEST) * np.array([-1, 1]))
        components.append(Component(a, a, sd, sd * log_error, float(lower), float(upper)))
    for a, b in combinations(range(len(factor)), 2):
        if not linked[a, b]:
            continue
        r = float(np.clip(unit[a] @ unit[b], -1, 1))
        std_error = error(unit[b] @ relative[a] + unit[a] @ relative[b] - r * (log_sds[a] + log_sds[b]))
        if zero[a] or zero[b]:
            components.append(Component(a, b, np.nan, note=BOUNDARY))
        elif (singular & ~zero)[[a, b]].any() or abs(r) == 1:
            components.append(Component(a, b, r, note=BOUNDARY))
        elif np.isnan(std_error):
            components.append(Component(a, b, r, note=UNIDENTIFIED))
        else:
            lower, upper = np.tanh(np.arctanh(r) + _Z * std_error / (1 - r**2) * np.array([-1, 1]))
            components.append(Component(a, b, r, std_error, float(lower), float(upper)))
    return components

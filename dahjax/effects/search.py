"""The coefficient that gives an effect, by a search that evaluates few pmfs and compiles nothing."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

Curve = Callable[[float], float]
NO_EFFECT = {"median_difference": 0.0, "mean_difference": 0.0, "win_probability": 0.5}
# Outward from no effect, on the log or logit scale. A scan comes first because an effect need not be
# monotone in a coefficient, as with a dispersion; the solution nearest 0 is the one wanted.
DISTANCES = np.concatenate([[0], np.geomspace(0.02, 20, 23)])
NARROWEST_BAND = 1e-8
# A cumulative probability of exactly a half must not miss it by rounding.
_HALF = 0.5 * (1 - 4 * np.finfo(float).eps)


def median_of(pmf: np.ndarray) -> int:
    return int(np.argmax(np.cumsum(pmf) >= _HALF * pmf.sum()))


def measured(measure: str, control: np.ndarray, treated: np.ndarray) -> float:
    if measure == "median_difference":
        return median_of(treated) - median_of(control)
    if measure == "mean_difference":
        return float((treated - control) @ np.arange(control.size))
    return float(treated @ (np.cumsum(control) - control / 2))


def root(curve: Curve, inner: float, outer: float, tolerance: float = 1e-11) -> float:
    """Where `curve` changes sign between two points, by the Anderson–Björck form of false position.

    SciPy's solvers take longer to import than a whole calibration takes to run.
    """
    kept, last = curve(inner), curve(outer)
    for step in range(200):
        if last == 0 or kept == 0 or (kept > 0) == (last > 0):
            return inner if abs(kept) < abs(last) else outer
        point = outer - last * (outer - inner) / (last - kept)
        # False position crawls along a flat curve, so a search that drags on halves every other time.
        if step > 6 and step % 2:
            point = (inner + outer) / 2
        elif abs(point - outer) < tolerance and step:
            return point
        value = curve(point)
        if (value > 0) != (last > 0):
            inner, kept = outer, last
        else:
            kept *= 1 - value / last if abs(value) < abs(last) else 0.5
        outer, last = point, value
        if abs(outer - inner) < tolerance:
            break
    return outer


def crossing(
    curve: Curve, distances: Sequence[float], sides: Sequence[int] = (-1, 1), tolerance: float = 1e-11
) -> float:
    """The sign change of `curve` that is nearest 0, or NaN if there is none within `distances`."""
    curve = cache(curve)
    if abs(start := curve(0.0)) < 1e-13:
        return 0.0
    for inner, outer in pairwise(distances):
        passed = [side for side in sides if curve(side * outer) * start <= 0]
        if passed:
            return min((root(curve, side * inner, side * outer, tolerance) for side in passed), key=abs)
    return math.nan


def band(
    pmf_at: Callable[[float], np.ndarray],
    control: np.ndarray,
    measure: str,
    target: float,
    distances: Sequence[float],
    sides: Sequence[int] = (-1, 1),
    tolerance: float = 1e-11,
) -> tuple[float, float, float]:
    """The coefficient to use for `target`, then the lowest and the highest that give it.

    All are NaN for a target out of reach or jumped over. A band with no far edge has no coefficient, unless
    it holds 0, which is then the one to use.
    """
    pmf_at = cache(pmf_at)
    if measure != "median_difference":
        found = crossing(
            lambda c: measured(measure, control, pmf_at(c)) - target, distances, sides, tolerance
        )
        return found, found, found
    day = median_of(control) + target
    if day != int(day) or not 0 <= day < control.size:
        return math.nan, math.nan, math.nan

    # The median is that day where both of these smooth curves are positive.
    def not_below(coefficient: float) -> float:
        return _HALF - pmf_at(coefficient)[: int(day)].sum() - 1e-300

    def not_above(coefficient: float) -> float:
        return pmf_at(coefficient)[: int(day) + 1].sum() - _HALF

    def far_edge(start: float, side: int) -> float:
        steps = [start, *(side * distance for distance in distances if distance > abs(start))]
        for inner, outer in pairwise(steps):
            for curve in (not_below, not_above):
                if curve(outer) < 0:
                    return root(curve, inner, outer, tolerance)
        return side * math.inf

    unmet = [curve for curve in (not_below, not_above) if curve(0.0) < 0]
    if not unmet:
        return 0.0, far_edge(0.0, -1), far_edge(0.0, 1)
    near = crossing(unmet[0], distances, sides, tolerance)
    if math.isnan(near):
        return near, near, near
    # A median on the very point of a step leaves it with the least move, on the side that helps.
    side = int(np.sign(near)) or max((-1, 1), key=lambda side: unmet[0](side * distances[1]))
    lower, upper = sorted([near, far_edge(near, side)])
    if upper - lower < NARROWEST_BAND:
        return math.nan, math.nan, math.nan
    return (lower + upper) / 2 if math.isfinite(upper - lower) else math.nan, lower, upper

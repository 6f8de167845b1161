"""Group-sequential boundaries from a spending function (Lan and DeMets, Biometrika 1983)."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.typing import ArrayLike, NDArray

from dahjax.errors import InputError, suggest
from dahjax.limits import number_between, whole_number

Floats = NDArray[np.float64]

# The error spent on one side by each information fraction.
SPENDING: dict[str, Callable[[Floats, float], Floats]] = {
    "obrien_fleming": lambda fractions, alpha: (
        2 * scipy.special.ndtr(scipy.special.ndtri(alpha / 2) / np.sqrt(fractions))
    ),
    "pocock": lambda fractions, alpha: alpha * np.log1p((math.e - 1) * fractions),
}

# Closer looks would need a finer grid than is worth its memory.
_LEAST_STEP = 0.001
# No trial reaches these z, and the normal tail is close to underflow at the upper one.
_LOWEST_Z, _HIGHEST_Z = -8.0, 37.0
_LEGENDRE = np.polynomial.legendre.leggauss(8)


def _checked_fractions(fractions: ArrayLike) -> Floats:
    remedy = (
        f"Give each look's share of the information, rising by at least {_LEAST_STEP} a look "
        "to at most 1, such as [0.5, 1]."
    )
    try:
        values = np.asarray(fractions, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"fractions is {fractions!r}. {remedy}") from error
    rising = values.ndim == 1 and values.size and np.all(np.diff(values, prepend=0) >= _LEAST_STEP - 1e-12)
    if not rising or values[-1] > 1 + 1e-12:
        raise InputError(f"fractions is {values.tolist()}. {remedy}")
    return values


def _quadrature(lower: float, upper: float, width: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, in panels no wider than `width`."""
    nodes, weights = _LEGENDRE
    panels = math.ceil((upper - lower) / width)
    half = (upper - lower) / panels / 2
    centres = lower + half * (2 * np.arange(panels) + 1)
    return (centres[:, None] + half * nodes).ravel(), np.tile(half * weights, panels)


def _carried(scores: Floats, masses: Floats, edges: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The running trials' scores and masses between `edges`, after the first of this step and the next."""
    grid, weights = _quadrature(edges[0], edges[1], 2 * steps.min())
    kernel = np.exp(-(((grid[:, None] - scores) / steps[0]) ** 2) / 2) / (steps[0] * math.sqrt(2 * math.pi))
    return grid, weights * (kernel @ masses)


def _bound(scores: Floats, masses: Floats, step: float, fraction: float, spend: float) -> float:
    """The z that running trials, with these `masses` at these `scores`, next exceed with chance `spend`."""
    lower, upper = 0.0, _HIGHEST_Z
    for _ in range(45):
        middle = (lower + upper) / 2
        crossing = masses @ scipy.special.ndtr((scores - middle * math.sqrt(fraction)) / step)
        lower, upper = (middle, upper) if crossing > spend else (lower, middle)
    return upper


def spending_boundaries(
    fractions: ArrayLike, *, alpha: float = 0.05, spending: str = "obrien_fleming", sides: int = 2
) -> Floats:
    """The z at which to reject at each look, so that the overall type I error is `alpha`.

    `fractions` are the looks' shares of the final information. If the last is below 1, some of `alpha`
    stays unspent. With two `sides`, each spends `alpha / 2` and the boundaries apply to |z|.
    No boundary is above 37, which no trial reaches under the null.

    >>> spending_boundaries([1 / 3, 2 / 3, 1]).round(3)
    array([3.71 , 2.511, 1.993])
    """
    fractions = _checked_fractions(fractions)
    sides = whole_number("sides", sides, 1, 2)
    alpha = number_between("alpha", alpha, 0, sides / 2)
    if not isinstance(spending, str) or spending not in SPENDING:
        raise InputError(f"spending is {spending!r}. {suggest(spending, SPENDING)}")
    spends = np.diff(SPENDING[spending](fractions, alpha / sides), prepend=0)
    steps = np.sqrt(np.diff(fractions, prepend=0))

    # The score z·√fraction is a Brownian motion. Carry its density among the trials still running.
    scores, masses = np.zeros(1), np.ones(1)
    bounds = np.empty(len(fractions))
    for look, (fraction, step) in enumerate(zip(fractions, steps, strict=True)):
        bounds[look] = _bound(scores, masses, step, fraction, spends[look])
        if look + 1 < len(fractions):
            edges = np.array([-bounds[look] if sides == 2 else _LOWEST_Z, bounds[look]]) * math.sqrt(fraction)
            scores, masses = _carried(scores, masses, edges, steps[look : look + 2])
    return bounds


def crossing_chance(fractions: Floats, lower: Floats, upper: Floats) -> float:
    """The chance, with no effect, that z is outside these bounds at some look."""
    steps, scores, masses, chance = np.sqrt(np.diff(fractions, prepend=0)), np.zeros(1), np.ones(1), 0.0
    for look, (root, step) in enumerate(zip(np.sqrt(fractions), steps, strict=True)):
        edges = np.array([lower[look], upper[look]])
        chance += masses @ (
            scipy.special.ndtr((edges[0] * root - scores) / step)
            + scipy.special.ndtr((scores - edges[1] * root) / step)
        )
        edges = np.clip(edges, _LOWEST_Z, -_LOWEST_Z) * root
        if look + 1 == len(fractions) or edges[0] >= edges[1]:
            break
        scores, masses = _carried(scores, masses, edges, steps[look : look + 2])
    return float(chance)

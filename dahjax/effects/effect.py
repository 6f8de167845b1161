"""An effect stated on the scale of days, and the treated arm that has it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import jax
import numpy as np
import pandas as pd

from dahjax.effects.solver import MEASURES, NO_EFFECT, SCANNED, effects_at, solve
from dahjax.errors import InputError, OutOfReach
from dahjax.limits import MAX_WINDOW, as_list, number_between
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.models.strata import require_one_arm

_CURVE_POINTS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """A `coefficient`, added to `parameter` on its log or logit scale, that gives `target` on `measure`.

    Every coefficient from `lower` to `upper` gives a median difference, and `coefficient` is their
    midpoint. For the other measures the three are equal.
    """

    parameter: str
    measure: str
    target: float
    coefficient: float
    lower: float
    upper: float
    control: Model

    @property
    def treated(self) -> Model:
        return self.control.shift({self.parameter: self.coefficient})

    def curve(self) -> pd.DataFrame:
        """The effect (`value`) of each `coefficient`, from a little before 0 to beyond the target."""
        edges = [edge for edge in (self.lower, self.upper) if math.isfinite(edge)]
        low, high = min([0, *edges]), max([0, *edges])
        margin = 0.3 * (high - low) or 1.0
        coefficients = np.linspace(low - margin, high + margin, _CURVE_POINTS)
        values = _effects(self.control, self.parameter, self.measure, coefficients)
        return pd.DataFrame({"coefficient": coefficients, "value": values})

    def __repr__(self) -> str:
        band = f", the midpoint of {self.lower:.4g} to {self.upper:.4g}" * (self.lower < self.upper)
        return (
            f"{_words(self.measure).capitalize()} {self.target:g}: "
            f"coefficient {self.coefficient:.4g} on {self.parameter}{band * bool(self.coefficient)}"
        )


def _words(measure: str) -> str:
    return measure.replace("_", " ")


def _effects(control: Model, parameter: str, measure: str, coefficients: np.ndarray) -> np.ndarray:
    with jax.enable_x64():
        return effects_at(in_float64(control), parameter, measure, coefficients)


def one_of(**options: object) -> tuple[str, object]:
    given = [(name, value) for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(f"The effect is stated {len(given)} times. Give one of {', '.join(options)}.")
    return given[0]


def checked_targets(measure: str, targets: object) -> list[float]:
    bounds = (0, 1) if measure == "win_probability" else (-MAX_WINDOW - 1, MAX_WINDOW + 1)
    return [number_between(measure, target, *bounds) for target in as_list(measure, targets)]


def require_parameter(control: object, parameter: str) -> None:
    if not isinstance(control, Model):
        raise InputError(f"control is {control!r}. Give a model with parameters, such as fit.model().")
    require_one_arm("control", control)
    control._known(str(parameter))


def effects_or_none(
    control: Model, parameter: str, measure: str, targets: list[float]
) -> list[Effect | None]:
    null = NO_EFFECT[measure]
    with jax.enable_x64():
        solution = jax.device_get(solve(in_float64(control), parameter, measure, np.array(targets)))
    return [
        Effect(parameter, measure, target, (low + high) / 2 if target != null else 0.0, low, high, control)
        if reached
        else None
        for target, low, high, reached in zip(targets, *(part.tolist() for part in solution), strict=True)
    ]


def _runs(days: list[int]) -> str:
    starts = [day for day in days if day - 1 not in days]
    ends = [day for day in days if day + 1 not in days]
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True))


def why_unreached(control: Model, parameter: str, measure: str, target: float) -> str:
    scanned = _effects(control, parameter, measure, SCANNED.ravel())
    lowest, highest = scanned.min(), scanned.max()
    wanted = f"a {_words(measure)} of {target:g}"
    if highest - lowest < 1e-9:
        return f"{parameter} cannot give {wanted}: it does not move that measure. Choose another parameter."
    if measure != "median_difference":
        return (
            f"{parameter} cannot give {wanted}. It reaches from {lowest:.4g} to {highest:.4g}: "
            "give a target between them, or choose another parameter."
        )
    days = np.append(np.arange(lowest, highest + 1), target)
    with jax.enable_x64():
        lower, upper, reached = jax.device_get(solve(in_float64(control), parameter, measure, days))
    usable = [int(day) for day in days[reached] if day]
    remedy = f"Give a median difference of {_runs(usable)}, or" if usable else "Instead,"
    remedy += " give a mean difference or a win probability, or choose another parameter."
    if not lowest <= target <= highest:
        return f"{parameter} cannot give {wanted}: it reaches from {lowest:g} to {highest:g} days. {remedy}"
    if np.isnan(lower[-1]):
        return f"The median moves in steps of whole days and jumps over {wanted}. {remedy}"
    edge = f"above {lower[-1]:.4g}" if np.isfinite(lower[-1]) else f"below {upper[-1]:.4g}"
    return f"Every coefficient {edge} on {parameter} gives {wanted}, so the band has no midpoint. {remedy}"


@overload
def calibrate(
    control: Model,
    parameter: str,
    *,
    median_difference: float | None = None,
    mean_difference: float | None = None,
    win_probability: float | None = None,
) -> Effect: ...
@overload
def calibrate(
    control: Model,
    parameter: str,
    *,
    median_difference: Sequence[float] | None = None,
    mean_difference: Sequence[float] | None = None,
    win_probability: Sequence[float] | None = None,
) -> list[Effect]: ...
def calibrate(
    control: Model,
    parameter: str,
    *,
    median_difference: object = None,
    mean_difference: object = None,
    win_probability: object = None,
) -> Effect | list[Effect]:
    """The shift of one of `control.parameters` that gives an effect, treated less control.

    A list of targets is solved in one batch and gives a list of effects. A target of no effect gives the
    coefficient 0. To state an effect directly, on one part or several, use `control.shift`.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> calibrate(control, "extension.mu", mean_difference=0.98)
    Mean difference 0.98: coefficient -0.1823 on extension.mu
    """
    stated = (median_difference, mean_difference, win_probability)
    measure, given = one_of(**dict(zip(MEASURES, stated, strict=True)))
    require_parameter(control, parameter)
    targets = checked_targets(measure, given)
    effects = []
    for target, effect in zip(targets, effects_or_none(control, parameter, measure, targets), strict=True):
        if effect is None:
            raise OutOfReach(why_unreached(control, parameter, measure, target))
        effects.append(effect)
    return effects if np.iterable(given) else effects[0]

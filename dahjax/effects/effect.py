"""An effect as a trialist states it, and the treated arm that has it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd
from jax import Array

from dahjax.controls.tabulated import Tabulated, as_arm
from dahjax.effects.changes import PARTS, Responses
from dahjax.effects.faces import cautions, description_of, faces_of, shown
from dahjax.effects.lever import PART_OF, Band, Lever, checked_given, coefficients_for, words
from dahjax.effects.search import NO_EFFECT
from dahjax.effects.solver import one_of as one_of
from dahjax.errors import InputError, OutOfReach
from dahjax.limits import MAX_WINDOW, as_list, number_between
from dahjax.models.base import Model
from dahjax.models.strata import require_one_arm
from dahjax.runtime.printing import Printable

Control = Model | Sequence[float] | np.ndarray | Array


@dataclass(frozen=True, eq=False, repr=False)
class Effect(Printable):
    """A `coefficient` on `parameter` that, beside all that is `given`, gives `target` on `measure`.

    The coefficient is the log of a stay ratio or an odds ratio, or a shift on the logit or log scale. Every
    one from `lower` to `upper` gives a median difference, and `coefficient` is their midpoint. For the other
    measures the three are equal. For an effect that was stated outright, `given` holds the whole statement,
    and the other fields describe its first entry.
    """

    parameter: str
    measure: str
    target: float
    coefficient: float
    lower: float
    upper: float
    control: Model
    given: Mapping[str, float] = field(default_factory=dict)

    @property
    def calibrated(self) -> bool:
        """Whether the effect was solved for a target, and not stated outright."""
        return self.measure in NO_EFFECT

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self.control)

    def _lever(self) -> Lever:
        held = {
            name: value for name, value in self.given.items() if PART_OF.get(name, name) != self.parameter
        }
        return Lever(self._responses, self.parameter, held)

    def _sharing(self, responses: Responses) -> "Effect":
        """With the control arm's tables, which are costly, taken from where they are at hand."""
        self.__dict__["_responses"] = responses
        return self

    @cached_property
    def _coefficients(self) -> dict[str, float]:
        return self._lever().coefficients(self.coefficient)

    @cached_property
    def treated(self) -> Model:
        return self._responses.treated(self._coefficients)

    @cached_property
    def faces(self) -> pd.DataFrame:
        """Each arm's value and the `effect`, on every scale that the arms have. Stays are survivors'."""
        return faces_of(self._responses, self._coefficients)

    @property
    def description(self) -> str:
        """What the treated arm has, in plain words."""
        return description_of(self._responses, self._coefficients)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(cautions(self._lever(), self.measure, self.target, self.coefficient))

    def curve(self) -> pd.DataFrame:
        """The effect (`value`) of each `coefficient`, from a little before 0 to beyond the target.

        For an effect that was stated outright, the value is the mean difference.
        """
        edges = [edge for edge in (self.lower, self.upper) if math.isfinite(edge)]
        low, high = min([0, *edges]), max([0, *edges])
        margin, lever = 0.3 * (high - low) or 1.0, self._lever()
        points = 400 if lever.is_plain else 160 if self.measure == "median_difference" else 40
        coefficients = np.linspace(low - margin, high + margin, points)
        values = lever.values(self.measure if self.calibrated else "mean_difference", coefficients)
        return pd.DataFrame({"coefficient": coefficients, "value": values})

    def _blocks(self) -> list[str | pd.DataFrame]:
        heading = f"{words(self.measure).capitalize()} {self.target:g}: " if self.calibrated else "Stated: "
        if self.calibrated and self.parameter not in PARTS and not self.given:
            heading += f"coefficient {self.coefficient:.4g} on {self.parameter}"
        else:
            heading += self.description
        if self.lower < self.upper and self.coefficient:
            ratio = self.parameter in ("stay", "odds")
            edges = np.exp([self.lower, self.upper]) if ratio else (self.lower, self.upper)
            heading += f", the midpoint of {'ratios of ' * ratio}{edges[0]:.4g} to {edges[1]:.4g}"
        return [heading, shown(self.faces), *(f"Warning: {warning}" for warning in self.warnings)]


def checked_targets(measure: str, targets: object) -> list[float]:
    bounds = (0, 1) if measure == "win_probability" else (-MAX_WINDOW - 1, MAX_WINDOW + 1)
    return [number_between(measure, target, *bounds) for target in as_list(measure, targets)]


def checked_control(control: object) -> Model:
    arm = as_arm(control)
    if not isinstance(arm, Model):
        try:
            return Tabulated(arm.pmf())  # type: ignore[attr-defined]
        except (AttributeError, TypeError):
            raise InputError(
                f"control is a {type(arm).__name__}. Give a model with parameters, such as fit.model(), or "
                "Observed patients, or a table of probabilities."
            ) from None
    require_one_arm("control", arm)
    return arm


def checked_lever(control: object, parameter: str, given: object = None) -> Lever:
    return Lever(Responses(checked_control(control)), str(parameter), checked_given(given)).checked()


def require_parameter(control: object, parameter: str) -> None:
    checked_lever(control, parameter)


def effect_at(lever: Lever, measure: str, target: float, band: Band) -> Effect:
    control = lever.responses.control
    return Effect(lever.parameter, measure, target, *band, control, lever.given)._sharing(lever.responses)


def effects_or_none(
    control: Model, parameter: str, measure: str, targets: list[float]
) -> list[Effect | None]:
    lever = Lever(Responses(control), parameter, {})
    return [
        None if math.isnan(band[0]) else effect_at(lever, measure, target, band)
        for target, band in zip(targets, lever.bands(measure, targets), strict=True)
    ]


def why_unreached(control: Model, parameter: str, measure: str, target: float) -> str:
    return Lever(Responses(control), parameter, {}).why_unreached(measure, target)


def treated_arms(control: Model, parameter: str, coefficients: Sequence[float] | np.ndarray) -> list[Model]:
    responses = Responses(control)
    return [responses.treated({parameter: float(coefficient)}) for coefficient in coefficients]


@overload
def calibrate(
    control: Control,
    parameter: str,
    *,
    median_difference: float | None = None,
    mean_difference: float | None = None,
    win_probability: float | None = None,
    given: Mapping[str, float] | None = None,
) -> Effect: ...
@overload
def calibrate(
    control: Control,
    parameter: str,
    *,
    median_difference: Sequence[float] | None = None,
    mean_difference: Sequence[float] | None = None,
    win_probability: Sequence[float] | None = None,
    given: Mapping[str, float] | None = None,
) -> list[Effect]: ...
def calibrate(
    control: Control,
    parameter: str,
    *,
    median_difference: object = None,
    mean_difference: object = None,
    win_probability: object = None,
    given: Mapping[str, float] | None = None,
) -> Effect | list[Effect]:
    """The effect that gives a target, treated less control, by moving one part of the control arm.

    `parameter` is "stay", "mortality", "readmission" or "odds", which mean the same for every arm, or one of
    `control.parameters`. `given` holds the treated arm's "mortality", "stay_ratio" or "readmission_rate", as
    for `state_effect`, and the part moved supplies the rest. Beside a mortality, "odds" acts on survivors.

    A list of targets gives a list of effects. A target that is met already gives the coefficient 0.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> calibrate(control, "stay", mean_difference=0.98).description
    'stays beyond the minimum 16.7% shorter'
    >>> round(calibrate(control, "extension.mu", mean_difference=0.98).coefficient, 4)
    -0.1823
    """
    stated = (median_difference, mean_difference, win_probability)
    measure, wanted = one_of(**dict(zip(NO_EFFECT, stated, strict=True)))
    lever, targets = checked_lever(control, parameter, given), checked_targets(measure, wanted)
    effects = []
    for target, band in zip(targets, lever.bands(measure, targets), strict=True):
        if math.isnan(band[0]):
            raise OutOfReach(lever.why_unreached(measure, target))
        effects.append(effect_at(lever, measure, target, band))
    return effects if np.iterable(wanted) else effects[0]


def stated_on(responses: Responses, given: Mapping[str, float]) -> Effect:
    """`given` has the keywords of `state_effect`, or coefficients by parameter."""
    for name in given.keys() & PART_OF:
        responses.require(PART_OF[name])
    name = next(iter(given))
    part, measure = PART_OF.get(name, name), name if name in PART_OF else "coefficient"
    band = (coefficients_for(responses, given, {})[part],) * 3
    return Effect(part, measure, given[name], *band, responses.control, given)._sharing(responses)


def effect_of_coefficients(control: Model, coefficients: Mapping[str, float]) -> Effect:
    """`control.shift(coefficients)` as an effect. No coefficients are no effect."""
    control = checked_control(control)
    given = {
        control._known(name): number_between(name, value, -math.inf, math.inf)
        for name, value in coefficients.items()
    }
    return stated_on(Responses(control), given or {"odds_ratio": 1.0})


def state_effect(
    control: Control,
    *,
    odds_ratio: float | None = None,
    stay_ratio: float | None = None,
    mortality: float | None = None,
    readmission_rate: float | None = None,
) -> Effect:
    """An effect in a protocol's words: an `odds_ratio`, or any of the other three.

    Args:
        control: Any arm, or a table of probabilities.
        odds_ratio: Multiplies the odds of more than d days, at every d. Above 1 is a benefit.
        stay_ratio: Multiplies survivors' mean stay beyond the minimum. Below 1, each of those days is kept
            with this chance. Above 1, each brings a Poisson number of further days, with mean ratio − 1.
        mortality: The treated arm's, reached by one shift on the logit scale for all kinds of patient.
        readmission_rate: The treated survivors' share with any later care, reached in the same way.

    >>> effect = state_effect([0.1, 0.2, 0.4, 0.3], odds_ratio=1.2)
    >>> effect.faces["effect"].round(3).to_dict()
    {'mean_difference': 0.092, 'median_difference': 0.0, 'win_probability': 0.527, 'odds_ratio': 1.2}
    """
    stated = zip(PART_OF, (stay_ratio, mortality, readmission_rate, odds_ratio), strict=True)
    given = checked_given({name: value for name, value in stated if value is not None}, list(PART_OF))
    if not given:
        raise InputError("No effect is stated. Give odds_ratio, stay_ratio, mortality or readmission_rate.")
    responses = Responses(checked_control(control))
    if "odds_ratio" in given and len(given) > 1:
        implied = (
            stated_on(responses, {"odds_ratio": given.pop("odds_ratio")}).faces["treated"].get("mortality")
        )
        deaths = "" if implied is None else f", with a mortality of {implied:.3g}"
        raise InputError(
            f"odds_ratio fixes the whole treated arm{deaths}, so it contradicts {' and '.join(given)}. "
            "Give it alone or leave it out. For an odds ratio among survivors, calibrate on 'odds' with a "
            "given mortality."
        )
    return stated_on(responses, given)

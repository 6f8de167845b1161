"""The other trials that one statement of an effect could mean, as pairs of arms. Nothing is simulated."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from dahjax.effects.changes import PARTS, Responses
from dahjax.effects.effect import Effect, effect_at, stated_on
from dahjax.effects.kinds import has_parts
from dahjax.effects.lever import PART_OF, Lever
from dahjax.effects.search import measured, median_of
from dahjax.errors import FitError, InputError, OutOfReach
from dahjax.models.base import Model
from dahjax.words import days

_PART_OF_MODEL = {"extension": "stay", "away": "stay", "p_death": "mortality", "care": "readmission"}
# A ratio this far inside a band's edge has the band's median whatever the rounding.
_INSIDE = 1e-6


@dataclass(frozen=True)
class Reading:
    """`effects` has one for each treated arm, or none, for a `reason`."""

    group: str
    assumption: str
    effects: Sequence[Effect] = ()
    reason: str = ""

    @classmethod
    def tried(cls, group: str, assumption: str, build: Callable[[], Sequence[Effect]]) -> "Reading":
        try:
            return cls(group, assumption, build())
        except (InputError, FitError) as error:
            return cls(group, assumption, reason=str(error))


def mean_difference(effect: Effect) -> float:
    responses = effect._responses
    return measured("mean_difference", responses.pmf({}), responses.pmf(effect._coefficients))


def _is_none(effect: Effect) -> bool:
    return not any(effect._coefficients.values())


def _part_of(parameter: str) -> str:
    """The part, of those that mean the same for every arm, that a model's own parameter moves."""
    return parameter if parameter in PARTS else _PART_OF_MODEL.get(parameter.split(".")[0], "odds")


def _target(effect: Effect) -> tuple[str, float]:
    """An effect that was stated outright is known by its gain in the mean."""
    if effect.calibrated:
        return effect.measure, effect.target
    return "mean_difference", mean_difference(effect)


def _solved(lever: Lever, measure: str, target: float) -> Effect:
    band = lever.checked().bands(measure, [target])[0]
    if math.isnan(band[0]):
        raise OutOfReach(lever.why_unreached(measure, target, briefly=True))
    return effect_at(lever, measure, target, band)


def on_another_arm(effect: Effect, responses: Responses) -> Effect:
    """The same statement. A model's own parameter means nothing on another arm, so its part stands in."""
    if _is_none(effect):
        return stated_on(responses, {"odds_ratio": 1.0})
    if not effect.calibrated and effect.given.keys() <= PART_OF.keys():
        return stated_on(responses, effect.given)
    given = effect.given if effect.calibrated else {}
    return _solved(Lever(responses, _part_of(effect.parameter), given), *_target(effect))


def band_readings(effects: Sequence[Effect]) -> Iterator[Reading]:
    def at_edge(effect: Effect, side: int) -> Effect:
        if not effect.coefficient or effect.lower == effect.upper:
            return effect
        edges = (effect.lower + _INSIDE * width(effect), effect.upper - _INSIDE * width(effect))
        bands = [(edge, effect.lower, effect.upper) for edge in edges]
        ends = [effect_at(effect._lever(), effect.measure, effect.target, band) for band in bands]
        return sorted(ends, key=lambda end: abs(mean_difference(end)))[side]

    def width(effect: Effect) -> float:
        return effect.upper - effect.lower

    if any(effect.coefficient and width(effect) for effect in effects):
        for side, word in enumerate(("weakest", "strongest")):
            edges = [at_edge(effect, side) for effect in effects]
            yield Reading("band", f"The {word} effect with this difference in medians", edges)


def source_readings(effects: Sequence[Effect]) -> Iterator[Reading]:
    """The whole of each target from one part, whatever else was given."""
    responses, real = effects[0]._responses, [effect for effect in effects if not _is_none(effect)]
    if not real:
        return
    gain = mean_difference(real[0]) >= 0
    stays = "stays" if has_parts(responses.control) else "time away from home"
    whole = f"The {'gain' if gain else 'loss'}"
    assumptions = {
        "stay": f"{whole} comes from {'shorter' if gain else 'longer'} {stays}",
        "mortality": f"{whole} comes from {'fewer' if gain else 'more'} deaths",
        "readmission": f"{whole} comes from {'fewer' if gain else 'more'} readmissions",
        "odds": f"{whole} is one odds ratio at every number of days",
    }

    def from_part(part: str) -> list[Effect]:
        lever = Lever(responses, part, {})
        return [effect if _is_none(effect) else _solved(lever, *_target(effect)) for effect in effects]

    for part in responses.parts:
        if any(effect._coefficients.keys() != {part} for effect in real):
            reading = Reading.tried("source", assumptions[part], lambda: from_part(part))  # noqa: B023
            if not _same_arms(reading.effects, effects):
                yield reading


def _same_arms(ours: Sequence[Effect], theirs: Sequence[Effect]) -> bool:
    """As when the planned parameter is the stay's mean. A band's midpoint is on the same scale too."""
    return bool(ours) and all(
        abs(one._responses.pmf(one._coefficients) - other._responses.pmf(other._coefficients)).max() < 1e-5
        for one, other in zip(ours, theirs, strict=True)
    )


def arm_reading(
    group: str, assumption: str, effects: Sequence[Effect], control: Callable[[], Model]
) -> Reading:
    def build() -> list[Effect]:
        responses = Responses(control())
        return [on_another_arm(effect, responses) for effect in effects]

    reading = Reading.tried(group, assumption, build)
    if reading.effects and any(effect.measure == "median_difference" for effect in effects):
        # A step in the control's median moves the size far more than the rest of the arm does.
        ours, planned = (median_of(each[0]._responses.pmf({})) for each in (reading.effects, effects))
        if ours != planned:
            return replace(reading, assumption=f"{assumption} (control median {days(ours)}, not {planned})")
    return reading

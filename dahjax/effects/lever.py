"""One part or parameter to move, beside what is given: the coefficient for a target, or why none exists."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import jax
import numpy as np

from dahjax.distributions.links import LOGIT
from dahjax.effects.changes import PARTS, Responses
from dahjax.effects.search import DISTANCES, NO_EFFECT, band, crossing, measured
from dahjax.effects.solver import effects_at, solve
from dahjax.errors import InputError, OutOfReach, suggest
from dahjax.limits import number_between
from dahjax.models.batching import in_float64

PART_OF = {
    "stay_ratio": "stay",
    "mortality": "mortality",
    "readmission_rate": "readmission",
    "odds_ratio": "odds",
}
WORDS = {"stay": "The stay", "mortality": "Mortality", "readmission": "Readmission", "odds": "An odds ratio"}
# A part moves days at home one way, so its scan can take long strides.
_STRIDES = (0, 0.4, 1.2, 3, 8, 20)
_RATE_STRIDES = (0, 1, 4, 16, 128)
# Past these, compiling one program for the whole search is quicker than evaluating pmfs one by one.
_MOST_TARGETS, _MOST_COEFFICIENTS = 50, 2000
Band = tuple[float, float, float]


def checked_given(given: object, names: Sequence[str] = tuple(PART_OF)[:3]) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"given is {given!r}. Give values by name, such as {{'mortality': 0.15}}.")
    checked = {}
    for name, value in (given or {}).items():
        if name not in names:
            raise InputError(f"given has no entry {name!r}. {suggest(name, names)}")
        if name.endswith("ratio"):
            checked[name] = number_between(name, value, 0, 1000)
        elif not 0 <= (share := number_between(name, value, -math.inf, math.inf)) < 1:
            raise InputError(
                f"{name} is {value!r}. Give the treated arm's as a proportion, such as 0.15 for 15%."
            )
        else:
            checked[name] = share
    return checked


def coefficients_for(
    responses: Responses, given: Mapping[str, float], moved: Mapping[str, float]
) -> dict[str, float]:
    """`moved`, and the coefficients with which the treated arm also has all that is `given`."""
    found = {PART_OF[name]: math.log(value) for name, value in given.items() if name.endswith("ratio")}
    found |= {name: value for name, value in given.items() if name not in PART_OF} | dict(moved)
    shifted = responses.shifted(found)

    def readmission(shift: float) -> float:
        course = shifted.course({part: found.get(part, 0.0) for part in PARTS[:2]} | {"readmission": shift})
        return course.among_survivors(course.readmitted)

    def logit(share: float) -> float:
        return float(LOGIT.forward(min(max(share, 1e-16), 1 - 1e-16)))

    # Readmission is among survivors, and needs days left after the stay, so it is solved last.
    for name, rate in (("mortality", shifted.mortality), ("readmission_rate", readmission)):
        if name in given:
            wanted = logit(max(given[name], 1e-15))
            shift = crossing(lambda c: logit(rate(c)) - wanted, _RATE_STRIDES)  # noqa: B023
            if math.isnan(shift):
                raise OutOfReach(
                    f"The treated arm cannot have a {name} of {given[name]:g}: with these patients it "
                    f"reaches from {rate(-_RATE_STRIDES[-1]):.3f} to {rate(_RATE_STRIDES[-1]):.3f}. Give one "
                    "between them."
                )
            found[PART_OF[name]] = shift
    return found


def words(measure: str) -> str:
    return measure.replace("_", " ")


def _runs(days: list[int]) -> str:
    starts = [day for day in days if day - 1 not in days]
    ends = [day for day in days if day + 1 not in days]
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True))


class Lever:
    """The treated arm for each coefficient on `parameter`."""

    def __init__(self, responses: Responses, parameter: str, given: Mapping[str, float]) -> None:
        self.responses, self.parameter, self.given = responses, parameter, given
        self.distances: Sequence[float] = _STRIDES if parameter in PARTS else DISTANCES.tolist()
        self.pmf = cache(lambda coefficient: responses.pmf(self.coefficients(coefficient)))

    def checked(self) -> "Lever":
        parts = [PART_OF[name] for name in self.given]
        if self.parameter not in PARTS and self.parameter not in self.responses.control.parameters:
            choices = [*self.responses.parts, *self.responses.control.parameters]
            raise InputError(
                f"This model has no parameter {self.parameter!r}. {suggest(self.parameter, choices)}"
            )
        for part in [self.parameter] * (self.parameter in PARTS) + parts:
            self.responses.require(part)
        for name, part in zip(self.given, parts, strict=True):
            if part == {"p_death": "mortality"}.get(self.parameter, self.parameter):
                raise InputError(
                    f"{name} is given, so {self.parameter!r} is not free to meet a target. Leave {name} out, "
                    "or calibrate on another part. state_effect shows what it gives alone."
                )
            if self.parameter == "odds" and part != "mortality":
                raise InputError(
                    f"An odds ratio moves every survivor's days, so the arm could not keep its {name}. Give "
                    "only mortality beside 'odds', or calibrate on 'stay', 'mortality' or 'readmission'."
                )
        return self

    @cached_property
    def _settled(self) -> dict[str, float]:
        return coefficients_for(self.responses, self.given, {})

    def coefficients(self, coefficient: float) -> dict[str, float]:
        moved = {self.parameter: coefficient}
        if "readmission_rate" in self.given:
            return coefficients_for(self.responses, self.given, moved)
        return self._settled | moved

    @cached_property
    def control(self) -> np.ndarray:
        # By the same arithmetic as the treated pmfs, so that no change is no effect to the last digit.
        tabled = self.parameter in PARTS[:3]
        return self.responses.course({}).cells.sum(0) if tabled else self.responses.pmf({})

    @property
    def is_plain(self) -> bool:
        return self.parameter not in PARTS and not self.given

    def values(self, measure: str, coefficients: np.ndarray) -> np.ndarray:
        if self.is_plain and coefficients.size > _MOST_COEFFICIENTS:
            with jax.enable_x64():
                return effects_at(in_float64(self.responses.control), self.parameter, measure, coefficients)
        return np.array([measured(measure, self.control, self.pmf(c)) for c in coefficients.tolist()], float)

    def bands(self, measure: str, targets: Sequence[float]) -> list[Band]:
        """For each target the coefficient to use, NaN if there is none, and the edges of all that give it."""
        control = self.responses.control
        if not self.is_plain or len(targets) <= _MOST_TARGETS:
            return [band(self.pmf, self.control, measure, target, self.distances) for target in targets]
        with jax.enable_x64():
            lower, upper, reached = jax.device_get(
                solve(in_float64(control), self.parameter, measure, np.array(targets))
            )
        none = np.array(targets) == NO_EFFECT[measure]
        middle = (np.where(reached & ~none, lower, 0) + np.where(reached & ~none, upper, 0)) / 2
        return list(
            zip(np.where(reached, middle, np.nan).tolist(), lower.tolist(), upper.tolist(), strict=True)
        )

    def reach(self, measure: str, sides: Sequence[int] = (-1, 1)) -> tuple[float, float]:
        scanned = self.values(measure, np.outer(sides, self.distances).ravel())
        return float(np.nanmin(scanned)), float(np.nanmax(scanned))

    def why_unreached(self, measure: str, target: float, *, briefly: bool = False) -> str:
        """`briefly` leaves out the remedy."""
        lowest, highest = self.reach(measure)
        name = WORDS.get(self.parameter, self.parameter)
        if self.given:
            name += f", with {' and '.join(f'{words(key)} {value:g}' for key, value in self.given.items())},"
        wanted, other = (
            f"a {words(measure)} of {target:g}",
            "part" if self.parameter in PARTS else "parameter",
        )
        if highest - lowest < 1e-9:
            cause, remedy = (
                f"{name} cannot give {wanted}: it does not move that measure.",
                f"Choose another {other}.",
            )
            return cause if briefly else f"{cause} {remedy}"
        if measure != "median_difference":
            lowest, highest = (round(end, 6) + 0.0 for end in (lowest, highest))  # 4e-11 days is none
            cause = f"{name} cannot give {wanted}. It reaches from {lowest:.4g} to {highest:.4g}"
            return (
                f"{cause}." if briefly else f"{cause}: give a target between them, or choose another {other}."
            )
        _, lower, upper = self.bands(measure, [target])[0]
        if not lowest <= target <= highest:
            cause = f"{name} cannot give {wanted}: it reaches from {lowest:g} to {highest:g} days."
        elif math.isnan(lower):
            cause = f"The median moves in steps of whole days and jumps over {wanted}."
        elif self.parameter in PARTS:
            cause = f"{name} gives {wanted} only at its limit, where every stronger effect gives the same."
        else:
            edge = f"above {lower:.4g}" if math.isfinite(lower) else f"below {upper:.4g}"
            cause = (
                f"Every coefficient {edge} on {self.parameter} gives {wanted}, so the band has no midpoint."
            )
        if briefly:
            return cause
        # Of a long range, the days nearest no effect are the ones that a trial could aim for.
        days = [
            day for day in range(int(lowest), int(highest) + 1) if day and (self.is_plain or abs(day) <= 15)
        ]
        bands = self.bands(measure, [float(day) for day in days]) if days else []
        usable = [day for day, found in zip(days, bands, strict=True) if not math.isnan(found[0])]
        remedy = f"Give a median difference of {_runs(usable)}, or" if usable else "Instead,"
        return f"{cause} {remedy} give a mean difference or a win probability, or choose another {other}."

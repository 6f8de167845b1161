"""Looks that stop on a posterior probability. For a normal prior and likelihood, that is a bound on z."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import scipy  # loads scipy.special on first use

from dahjax.errors import InputError
from dahjax.limits import MAX_WINDOW, as_list, number_between
from dahjax.trials.design.interim.boundaries import crossing_chance
from dahjax.trials.design.interim.looks import StoppingLooks
from dahjax.trials.engine.blocks import Bounds
from dahjax.trials.engine.checkpoint import fingerprint
from dahjax.words import days, joined, level, number

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

# Thresholds are solved at whole steps of this in the log of the prior's weight, and interpolated.
_LATTICE = 0.05
_FEWEST_AN_ARM = 50
# A prior is centred at most this many of its own SDs from no effect, where it is already certain.
_FURTHEST_PRIOR = 6


@dataclass(frozen=True, kw_only=True)
class Bayesian(StoppingLooks):
    """Looks at which the trial stops once the posterior probability of benefit is high enough, or too low.

    `looks` is a number of equally spaced analyses, the last included, or their shares of the patients.
    The prior is flat, or normal with `prior_mean` and `prior_sd` on the test's own effect: days for "welch",
    and otherwise the log of its ratio, which is the win odds for "mann_whitney". The likelihood is the
    large-sample normal one.

    The trial succeeds when the probability exceeds `superiority`. By default that is solved so that the
    type I error is `alpha`; give your own to see the error that it has. A two-sided test stops for harm in
    the same way. The trial is futile when the probability of benefit is at most `futility`, which is
    non-binding. Each is one probability, or one a look. With a margin, benefit means non-inferiority.
    """

    looks: int | Sequence[float] = 3
    prior_mean: float = 0.0
    prior_sd: float | None = None
    superiority: float | Sequence[float] | None = None
    futility: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        self._check_looks()
        self._keep_list("superiority", 0.5, 1)
        self._keep_list("futility", 0, 1)
        mean = number_between("prior_mean", self.prior_mean, -MAX_WINDOW, MAX_WINDOW)
        object.__setattr__(self, "prior_mean", mean)
        if self.prior_sd is not None:
            object.__setattr__(self, "prior_sd", number_between("prior_sd", self.prior_sd, 0, math.inf))
        elif mean:
            raise InputError("prior_mean has no meaning under a flat prior. Give prior_sd too.")
        futility = self._futility()
        if self.superiority is not None and np.any(self._own_thresholds()[:-1] <= futility):
            raise InputError("futility is not below superiority. Give a low probability, such as 0.1.")

    def _check(self, design: "Design") -> None:
        super()._check(design)
        several = len(design.ratios) > 1
        if several and self.superiority is not None and design.keywords.get("multiplicity") != "none":
            raise InputError(
                "A stated superiority does not go with a correction for multiplicity, which would move it. "
                "Give multiplicity='none', or leave superiority to be solved."
            )
        if self.prior_sd is None:
            return
        unscaled = not design.test.test.measure and design.test.name != "mann_whitney"
        others = {
            "several treatments": several,
            "adjust": design.keywords.get("adjust") is not None,
            f"the test {design.test.name}": unscaled or not design.built_in,
        }
        for other in filter(others.get, others):
            raise InputError(f"prior_sd does not go with {other}. Leave it out, for a flat prior.")
        if abs(self._prior_z(design)) > _FURTHEST_PRIOR:
            raise InputError(
                f"The prior, of {self._prior(design)}, is certain of the answer before the trial starts. "
                "Check its scale, or give a larger prior_sd."
            )

    def _own_thresholds(self) -> np.ndarray:
        return scipy.special.ndtri(self._by_look("superiority", 0.5, 1, final=True))

    def _efficacy(self, design: "Design", alpha: float) -> np.ndarray:
        """Under a flat prior."""
        if self.superiority is not None:
            return self._own_thresholds()
        return np.full(len(self._fractions()), _solved(self._fractions(), alpha, design.two_sided, 0.0, 0.0))

    def _futility(self) -> list[float]:
        if self.futility is None:
            return [-np.inf] * (len(self._fractions()) - 1)
        return scipy.special.ndtri(self._by_look("futility", 0, 1)).tolist()

    def _prior_z(self, design: "Design") -> float:
        sign = -1 if design.test.settings.alternative == "less" else 1
        return sign * (self.prior_mean - design.test.null_contrast) / (self.prior_sd or math.inf)

    def _weights(self, design: "Design", scenarios: "Scenarios", look_sizes: np.ndarray) -> np.ndarray:
        """The prior's information over the trial's, by (control arm, size, scenario, look)."""
        variances = scenarios.unit_variances(design)[:, None, :, None] / look_sizes[None, :, None, :]
        if not np.all(np.isfinite(variances) & (variances > 0)):
            raise InputError(
                "The arms' days do not vary, or do not overlap, so a prior has no weight. Drop prior_sd."
            )
        return variances / (self.prior_sd or math.inf) ** 2

    def _bounds(
        self, design: "Design", scenarios: "Scenarios", look_sizes: np.ndarray, alpha: float
    ) -> Bounds:
        if self.prior_sd is None:
            return super()._bounds(design, scenarios, look_sizes, alpha)
        weights, prior_z = self._weights(design, scenarios, look_sizes), self._prior_z(design)
        centre, width = _centre_and_width(weights, prior_z)
        if self.superiority is None:
            solve = np.vectorize(
                lambda weight: _interpolated(self._fractions(), alpha, design.two_sided, prior_z, weight)
            )
            thresholds = solve(weights[:, :, :1, -1:])
        else:
            thresholds = self._own_thresholds()
        return Bounds(thresholds * width, np.array([*self._futility(), -np.inf]) * width, centre)

    def _rule(self, design: "Design", scenarios: "Scenarios") -> str:
        return fingerprint(repr(self))

    def _finished(self, simulation: "Simulation", outcomes: "Outcomes") -> "Outcomes":
        design, looks = simulation.design, outcomes.stage_sizes
        weights = (
            self._weights(design, simulation.scenarios, looks)[0, :, 0] if self.prior_sd else np.zeros(1)
        )
        centre, width = _centre_and_width(weights, self._prior_z(design))
        rules = {"superiority": outcomes.by_look["efficacy_z"], "futility": outcomes.by_look["futility_z"]}
        by_look = {
            f"{name}_probability": scipy.special.ndtr((z - centre) / width) for name, z in rules.items()
        }
        cautions = list(outcomes.cautions)
        if self.superiority is not None:
            cautions.append("The threshold of superiority is stated, so alpha does not set the type I error.")
        elif design.two_sided and self.prior_mean:
            side, alternative = ("benefit", "greater") if self.prior_mean > 0 else ("harm", "less")
            cautions.append(
                f"The prior leans to {side}, so false claims of {side} take more than half of the two-sided "
                "type I error, and can take nearly all. That makes the trial smaller. To hold them to half, "
                f"give alternative={alternative!r} and half the alpha."
            )
        if design.arm_sizes(looks[:, 0].max()).min() < _FEWEST_AN_ARM:
            cautions.append(
                f"The first look has under {_FEWEST_AN_ARM} patients in an arm, where the large-sample "
                "posterior can differ from an exact one."
            )
        return replace(outcomes, by_look={**outcomes.by_look, **by_look}, cautions=tuple(cautions))

    def _prior(self, design: "Design") -> str:
        mean, sd = self.prior_mean, self.prior_sd or math.inf
        if design.test.is_ratio:
            return f"mean {number(mean)} and SD {number(sd)} on the log {design.test.scale.replace('_', ' ')}"
        return f"mean {days(mean)} and SD {days(sd)} on the difference in means"

    def _words(self, design: "Design") -> Mapping[str, str]:
        claim = "benefit" if design.test.settings.null_effect is None else "non-inferiority"
        threshold = f"a threshold set for a type I error of {level(design.alpha)}"
        if self.superiority is not None:
            threshold = joined([f"{each:g}" for each in as_list("superiority", self.superiority)])
        elif self.prior_sd is None and len(design.ratios) == 1:
            threshold = f"{scipy.special.ndtr(self._efficacy(design, design.alpha)[0]):.5g}, {threshold}"
        either = claim + " or of harm" * design.two_sided
        rule = f"stopping when the posterior probability of {either} exceeds {threshold}"
        if self.futility is not None:
            lowest = joined([f"{each:g}" for each in as_list("futility", self.futility)])
            rule += f", or for futility (non-binding) when that of {claim} is at most {lowest}"
        prior = "a flat prior" if self.prior_sd is None else f"a normal prior of {self._prior(design)}"
        words = self._phrases(f"{rule}. The posterior is a large-sample normal one, from {prior}")
        return words if self.superiority is None else {**words, "level": ""}


def _centre_and_width(weights: np.ndarray, prior_z: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior probability of benefit is Φ((z − centre) / width)."""
    return -prior_z * np.sqrt(weights), np.sqrt(1 + weights)


@lru_cache(maxsize=4_096)
def _solved(
    fractions: tuple[float, ...], alpha: float, two_sided: bool, prior_z: float, weight: float
) -> float:
    """The probit of the threshold whose type I error is `alpha`, where the prior has this final `weight`."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    centre, width = _centre_and_width(weight / np.array(fractions), prior_z)

    def excess(threshold: float) -> float:
        lower = centre - threshold * width if two_sided else np.full(len(fractions), -np.inf)
        return crossing_chance(np.array(fractions), lower, centre + threshold * width) - alpha

    return float(brentq(excess, 0 if two_sided else -40, 40, xtol=1e-10))


def _interpolated(
    fractions: tuple[float, ...], alpha: float, two_sided: bool, prior_z: float, weight: float
) -> float:
    """`_solved`, through the final bound on z, which moves little with the weight."""
    logs = (math.floor(math.log(weight) / _LATTICE) + np.arange(2)) * _LATTICE
    thresholds = [_solved(fractions, alpha, two_sided, prior_z, math.exp(each)) for each in logs]
    centre, width = _centre_and_width(np.append(np.exp(logs), weight), prior_z)
    return float(
        (np.interp(math.log(weight), logs, centre[:2] + thresholds * width[:2]) - centre[2]) / width[2]
    )

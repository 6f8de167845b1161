"""A blinded look that sets the trial's final size."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import scipy  # loads scipy.special on first use

from dahjax.errors import InputError
from dahjax.limits import MAX_PATIENTS, number_between, whole_number
from dahjax.trials.design.interim.looks import Interim
from dahjax.trials.engine.blocks import Resizing, resizing_block
from dahjax.trials.engine.checkpoint import fingerprint
from dahjax.trials.rates import Outcomes
from dahjax.words import level

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

_FINAL_SIZES = 256


@dataclass(frozen=True, kw_only=True)
class Reestimation(Interim):
    """A blinded look after `fraction` of the planned patients, which sets the final size for `power`.

    The size stays between `min_n` (by default the planned size) and `max_n`. The look holds the planned
    effect fixed, as days gained at each level of outcome, and learns the rest from both arms pooled.
    `planned` is the (control, treated) pair that the protocol assumed, if the simulated arms differ from it.
    """

    max_n: int
    min_n: int | None = None
    fraction: float = 0.5
    power: float = 0.9
    planned: tuple[object, object] | None = None
    _blinded = True
    _refuses: ClassVar = {
        "adjust": "a Reestimation's blinded look is worked out for an unadjusted test",
        "multiplicity": "a Reestimation plans for one treatment",
    }

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)
        keep("max_n", whole_number("max_n", self.max_n, 2, MAX_PATIENTS))
        if self.min_n is not None:
            keep("min_n", whole_number("min_n", self.min_n, 2, self.max_n))
        keep("fraction", number_between("fraction", self.fraction, 0, 1))
        keep("power", number_between("power", self.power, 0.5 - 1e-9, 1))
        if self.planned is not None:
            if not isinstance(self.planned, tuple | list) or len(self.planned) != 2:
                raise InputError("planned must be a pair of models. Give (control, treated).")
            keep("planned", tuple(self.planned))

    def _fractions(self) -> tuple[float, ...]:
        return (self.fraction, 1.0)

    def _rule(self, design: "Design", scenarios: "Scenarios") -> str:
        plan = self.planned and scenarios.of_pair(design, *self.planned).fingerprint(design)
        return fingerprint(np.array([self.max_n, self.min_n or 0, self.power]), plan)

    def _outcomes(self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]) -> Outcomes:
        design, actual = simulation.design, simulation.scenarios
        plan = actual if self.planned is None else actual.of_pair(design, *self.planned)
        if plan.control.shape != actual.control.shape:
            raise InputError(
                "The planned arms differ from the simulated ones in window or strata. Match them."
            )
        drift, critical = plan.drift(design), design.critical_value(design.alpha)
        if not (abs(drift) if design.two_sided else drift) > 1e-6:
            raise InputError("Re-estimation needs an effect to plan for. Give Reestimation(planned=...) one.")
        control, treated = plan.control[0, -1], plan.treated[0, 1]
        planned_size = np.array(((critical + scipy.special.ndtri(self.power)) / drift) ** 2)
        early = design.look_sizes(sizes)[:, 0]
        started = simulation.enrolled_by(early[:, None], sizes)[:, 0]
        finals = np.stack([self._final_sizes(design, *pair) for pair in zip(sizes, started, strict=True)])
        arms, moves = simulation.arms(actual.control[0], actual.treated[0]), _moves(control, treated)
        jobs = [
            Resizing(
                arms, first, final, simulation.quotas(final), moves, pool, planned_size, np.array(critical)
            )
            for first, final in zip(simulation.quotas(early).swapaxes(0, 1), finals, strict=True)
            for pool in [np.cumsum(first[0, :, None] * control + first[1, :, None] * treated, axis=-1)]
        ]
        totals = np.stack([np.zeros_like(early), early, finals[:, -1]], axis=1)
        shape = (1, 1, 2, _FINAL_SIZES, 3)
        enrolled = simulation.quotas(totals).swapaxes(1, 2).reshape(2, 3, -1)
        program = simulation.program(arms[1].thresholds.size + math.prod(shape) // 3, enrolled, totals)
        tallies = simulation.tallies(resizing_block, program, jobs, totals, shape)
        tallies = tallies[:, 0, 0].swapaxes(0, 1)[None, :, None]
        # Nothing is tested at a blinded look, and the final size varies.
        blank = np.full(len(sizes), np.nan)
        by_look = {
            "n": (early, blank),
            "efficacy_z": (blank, np.full_like(blank, critical)),
            "futility_z": (blank, blank),
        }
        looks = {name: np.stack(pair, axis=1) for name, pair in by_look.items()}
        return Outcomes(sizes, finals, tallies, tallies, by_look=looks)

    def _final_sizes(self, design: "Design", planned: int, enrolled: int) -> np.ndarray:
        """The sizes to choose among: in whole steps, evenly spread, padded with the largest."""
        lowest, highest = max(self.min_n or planned, enrolled), self.max_n
        if not (self.min_n or 0) <= planned <= highest:
            raise InputError(f"n is {planned}. Give a planned size between Reestimation's min_n and max_n.")
        stride = design.step * max(math.ceil((highest - lowest) / (_FINAL_SIZES - 1) / design.step), 1)
        return np.minimum(lowest + stride * np.arange(_FINAL_SIZES), highest)

    def _words(self, design: "Design") -> Mapping[str, str]:
        lowest = f"{self.min_n:,}" if self.min_n else "planned"
        sentence = (
            f"There will be a blinded re-estimation of the size after {level(self.fraction)} of the planned "
            f"patients, to no fewer than {lowest} and at most {self.max_n:,}."
        )
        return {"verb": "Plan for", "adapting": "re-estimation", "Interim": sentence}


def _moves(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """(stratum, from, to): the chance that a control patient keeping their rank lands at or below `to`."""
    control, treated = (arm / arm.sum(-1, keepdims=True) for arm in (control, treated))
    reach = np.cumsum(treated, axis=-1)[:, None, :] - (np.cumsum(control, axis=-1) - control)[:, :, None]
    possible, size = control[:, :, None] > 1e-9, control.shape[-1]
    moved = np.clip(reach / np.maximum(control[:, :, None], 1e-9), 0, 1)
    moved[..., -1] = 1
    return np.where(possible, moved, np.triu(np.ones((size, size))))

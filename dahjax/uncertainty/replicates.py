"""What each bootstrap pilot says of the effect: its strength under each rule, without simulating."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from dahjax.effects.changes import Responses
from dahjax.effects.effect import Effect
from dahjax.effects.lever import Lever, coefficients_for
from dahjax.effects.search import band, median_of
from dahjax.effects.solver import solve
from dahjax.errors import OutOfReach
from dahjax.fitting.fit import in_threads
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.runtime.progress import progress_bar
from dahjax.trials.design.categories import checked_categories
from dahjax.trials.design.design import Design
from dahjax.trials.scenarios import drift_of

_REPLICATES_A_TASK = 25
# Either leaves a coefficient within about 0.02%, far inside the Monte Carlo error of a size.
_HALVINGS, _TOLERANCE = 10, 2e-4


class Replicate(NamedTuple):
    """`fixed` and `recalibrated` are drifts: E[z] / √patients. What could not be computed is NaN."""

    control_median: float = np.nan
    coefficient: float = np.nan
    fixed: float = np.nan
    recalibrated: float = np.nan


@dataclass(frozen=True)
class Rules:
    """The `effects`, one for each treated arm, and the design that is to detect them."""

    design: Design
    effects: Sequence[Effect]

    @property
    def recalibrates(self) -> bool:
        """Whether other coefficients would state the same effect on another control arm."""
        return any(
            each.calibrated or each.given.keys() & {"mortality", "readmission_rate"} for each in self.effects
        )

    def _drift(self, responses: Responses, coefficients: Sequence[Mapping[str, float]]) -> float:
        return drift_of(
            self.design, responses.control, arms_of([responses.treated(each) for each in coefficients])
        )

    def applied_to(self, control: Model, *, recalibrating: bool = True) -> Replicate:
        responses = Responses(control)
        fixed = self._drift(responses, [effect._coefficients for effect in self.effects])
        found = Replicate(control_median=float(median_of(responses.pmf({}))), fixed=fixed)
        if not (recalibrating and self.recalibrates):
            return found
        try:
            again = [_solved_again(effect, responses) for effect in self.effects]
        except OutOfReach:
            return found
        return found._replace(
            coefficient=again[0][self.effects[0].parameter], recalibrated=self._drift(responses, again)
        )


def arms_of(treated: Sequence[Model]) -> Model | list[Model]:
    return treated[0] if len(treated) == 1 else list(treated)


def is_same_arm(first: Model, second: Model) -> bool:
    if first is second:
        return True
    ours, theirs = (checked_categories("control", arm, "dah") for arm in (first, second))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=1e-6)


def _solved_again(effect: Effect, responses: Responses) -> dict[str, float]:
    if not effect.calibrated:
        return coefficients_for(responses, effect.given, {})
    lever, size = Lever(responses, effect.parameter, effect.given), abs(effect.coefficient)
    if lever.is_plain and not size:
        # No effect, as in a non-inferiority trial, is the coefficient 0 and not the middle of a band.
        coefficient = 0.0
    elif lever.is_plain:
        with jax.enable_x64():
            targets = np.array([effect.target])
            solution = solve(
                in_float64(responses.control), effect.parameter, effect.measure, targets, _HALVINGS
            )
        lower, upper, reached = (np.asarray(part).item() for part in solution)
        coefficient = (lower + upper) / 2 if reached else math.nan
    else:
        # The search starts where the pilot's own ended, and on its side unless what is given can turn it.
        steps = sorted({0, size, 1.5 * size, *(step for step in lever.distances if step > 2 * size)})
        sides = (-1, 1) if effect.given or not size else (int(np.sign(effect.coefficient)),)
        tolerance = _TOLERANCE * (size or 0.1)
        coefficient = band(lever.pmf, lever.control, effect.measure, effect.target, steps, sides, tolerance)[
            0
        ]
    if math.isnan(coefficient):
        raise OutOfReach
    return lever.coefficients(coefficient)


def replicate_table(
    rules: Rules, control_of: Callable[[int], Model], converged: np.ndarray, progress: bool | None
) -> pd.DataFrame:
    """A row for each bootstrap pilot's control arm.

    They go one at a time through the programs that the pilot's own effect and size compiled. Under `vmap` they
    run no faster on a CPU, and compiling that takes longer than a thousand of them.
    """
    everyone = range(len(converged))
    with progress_bar(len(everyone), "Bootstrap pilots", progress) as bar:

        def task(first: int) -> list[Replicate]:
            indices = everyone[first : first + _REPLICATES_A_TASK]
            rows = [
                rules.applied_to(control_of(index)) if converged[index] else Replicate() for index in indices
            ]
            bar.update(len(rows))
            return rows

        tasks = in_threads(task, everyone[::_REPLICATES_A_TASK])
    return pd.DataFrame([row for rows in tasks for row in rows])

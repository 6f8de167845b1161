"""What each bootstrap refit says of the effect: its strength under each rule, without simulating."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from dahjax.effects.effect import Effect
from dahjax.effects.solver import solve
from dahjax.fitting.fit import in_threads
from dahjax.fitting.prediction.population import quantiles_of
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.models.strata import strata_of
from dahjax.runtime.progress import progress_bar
from dahjax.trials.design.categories import checked_categories, days_of
from dahjax.trials.design.design import Design
from dahjax.trials.scenarios import drift_of

_REPLICATES_A_TASK = 25
# These leave a coefficient within 0.02%, far inside the Monte Carlo error of a size.
_HALVINGS = 10


class Replicate(NamedTuple):
    """`fixed` and `recalibrated` are drifts: E[z] / √patients. What could not be computed is NaN."""

    control_median: float = np.nan
    coefficient: float = np.nan
    fixed: float = np.nan
    recalibrated: float = np.nan


@dataclass(frozen=True)
class Rules:
    """The `coefficients` to hold fixed, and the `effect` to recalibrate, if one was stated in days."""

    design: Design
    coefficients: Mapping[str, float]
    effect: Effect | None

    def applied_to(self, control: Model) -> Replicate:
        """`control` has float64 leaves."""
        with jax.enable_x64():
            chances, shares = self._chances(control), strata_of(control)[1]

            def drift(coefficients: Mapping[str, float]) -> float:
                return drift_of(self.design, control, _shifted(control, coefficients))

            pmf = np.bincount(days_of(self.design.cells, chances.shape[1]), shares @ chances)
            found = Replicate(control_median=float(quantiles_of(pmf, 0.5)), fixed=drift(self.coefficients))
            if (effect := self.effect) is None:
                return found
            solution = solve(control, effect.parameter, effect.measure, np.array([effect.target]), _HALVINGS)
            lower, upper, reached = (np.asarray(part).item() for part in solution)
            if not reached:
                return found
            # No effect, as in a non-inferiority trial, is the coefficient 0 and not the middle of a band.
            coefficient = (lower + upper) / 2 if effect.coefficient else 0.0
            return found._replace(
                coefficient=coefficient, recalibrated=drift({effect.parameter: coefficient})
            )

    def _chances(self, arm: Model) -> np.ndarray:
        if self.design.cells == "dah":  # The checks of an arm take longer than its pmf.
            return np.array([model.pmf() for model in strata_of(arm)[0]])
        return checked_categories("A refit", arm, self.design.cells)


def _shifted(model: Model, coefficients: Mapping[str, float]) -> Model:
    return in_float64(model.shift(coefficients))


def replicate_table(
    rules: Rules, models: Model, converged: np.ndarray, progress: bool | None
) -> pd.DataFrame:
    """A row for each of `models`, whose leaves have a leading axis of replicates.

    They go one at a time through the programs that the fit's own effect and size compiled. Under `vmap` they
    run no faster on a CPU, and compiling that takes longer than a thousand of them.
    """

    def one(index: int) -> Replicate:
        if not converged[index]:
            return Replicate()
        return rules.applied_to(in_float64(jax.tree.map(lambda leaf: leaf[index], models)))

    everyone = range(len(converged))
    with progress_bar(len(everyone), "Bootstrap pilots", progress) as bar:

        def task(first: int) -> list[Replicate]:
            rows = [one(index) for index in everyone[first : first + _REPLICATES_A_TASK]]
            bar.update(len(rows))
            return rows

        tasks = in_threads(task, everyone[::_REPLICATES_A_TASK])
    return pd.DataFrame([row for rows in tasks for row in rows])

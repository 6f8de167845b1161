"""What each bootstrap pilot says of the effect: its strength under each rule, without simulating."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from dahjax.effects.changes import PARTS, Coefficients, Responses
from dahjax.effects.effect import Effect
from dahjax.effects.lever import Lever, coefficients_for
from dahjax.effects.search import DISTANCES, band, median_of
from dahjax.effects.solver import solved_with_pmfs, table_cells
from dahjax.errors import InputError, OutOfReach
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.runtime.progress import progress_bar
from dahjax.runtime.threads import in_threads
from dahjax.trials.design.design import Design
from dahjax.trials.scenarios import Scenarios, drift_of

_REPLICATES_A_TASK = 8  # Slow refits come 32 at a time, and each thread should have some.
# Either leaves a coefficient within about 0.02%, far inside the Monte Carlo error of a size.
_HALVINGS, _TOLERANCE = 10, 2e-4
_FEWEST_TO_COMPILE, _MOST_CELLS_TO_COMPILE = 100, 2**17
# The control arm of each of some bootstrap pilots by its number, and which of them have one.
Batch = tuple[Callable[[int], Model], np.ndarray]


class Replicate(NamedTuple):
    """`fixed` and `recalibrated` are drifts: E[z] / √patients. What could not be computed is NaN."""

    converged: bool = True
    control_median: float = np.nan
    coefficient: float = np.nan
    fixed: float = np.nan
    recalibrated: float = np.nan


@dataclass(frozen=True)
class Rules:
    """The `effects`, one for each treated arm, and the design that is to detect them."""

    design: Design
    effects: Sequence[Effect]
    compiled: bool = False

    @property
    def recalibrates(self) -> bool:
        """Whether other coefficients would state the same effect on another control arm."""
        return any(
            each.calibrated or each.given.keys() & {"mortality", "readmission_rate"} for each in self.effects
        )

    def compiled_for(self, replicates: int) -> Self:
        """One program for a replicate is several times quicker, but a large model's is slow to compile."""
        first = self.effects[0]
        is_simple = (
            len(self.effects) == 1 and first.calibrated and first._lever().is_plain and first.coefficient
        )
        repays = replicates >= _FEWEST_TO_COMPILE and table_cells(first.control) <= _MOST_CELLS_TO_COMPILE
        return replace(self, compiled=bool(is_simple and repays and self.design.cells == "dah"))

    def prepare(self, replicates: int) -> None:
        """Have any program for so many `replicates` ready, which another thread can do ahead of them."""
        if self.compiled_for(replicates).compiled:
            with jax.enable_x64():
                solved_with_pmfs.prepare(*self._question(self.effects[0].control))

    def _question(self, control: Model) -> tuple[object, ...]:
        first = self.effects[0]
        numbers = np.array(first.target), np.array(first.coefficient), np.array(_HALVINGS)
        return in_float64(control), first.parameter, first.measure, *numbers

    def _drift(
        self, responses: Responses, coefficients: Sequence[Coefficients], pmfs: Sequence[np.ndarray]
    ) -> float:
        """`pmfs` are by (stratum, day), for the control arm and then any treated arms that are at hand."""
        control, design = responses.control, self.design
        if design.cells != "dah":
            return drift_of(design, control, [responses.treated(each) for each in coefficients])
        treated = np.stack(pmfs[1:] or [responses.stratum_pmfs(each) for each in coefficients])[:, None]

        def models() -> list[tuple[Model, list[Model]]]:
            return [(control, [responses.treated(each)]) for each in coefficients]

        controls, shares = np.stack([pmfs[0]] * len(treated)), responses._shares
        return Scenarios.of_tables(design, controls, treated, shares, models, null=False).drift(design)

    def applied_to(self, control: Model, *, recalibrating: bool = True) -> Replicate:
        responses, first = Responses(control), self.effects[0]
        kept = [effect._coefficients for effect in self.effects]
        if self.compiled:
            with jax.enable_x64():
                solved = solved_with_pmfs(*self._question(control))
            coefficient, (own, *treated) = map(np.asarray, solved)
        else:
            own = (
                responses.stratum_pmfs({})
                if kept[0].keys() <= set(PARTS[:3])
                else responses._own_cells.sum(1)
            )
            treated = []
        found = Replicate(
            control_median=float(median_of(responses._shares @ own)),
            fixed=self._drift(responses, kept, [own, *treated[:1]]),
        )
        if not (recalibrating and self.recalibrates) or (self.compiled and np.isnan(coefficient)):
            return found
        try:
            again = [
                {first.parameter: float(coefficient)} if self.compiled else _solved_again(effect, responses)
                for effect in self.effects
            ]
        except OutOfReach:
            return found
        drift = self._drift(responses, again, [own, *treated[1:]])
        return found._replace(coefficient=again[0][first.parameter], recalibrated=drift)


def _solved_again(effect: Effect, responses: Responses) -> dict[str, float]:
    if not effect.calibrated:
        return coefficients_for(responses, effect.given, {})
    lever, size = Lever(responses, effect.parameter, effect.given), abs(effect.coefficient)
    if lever.is_plain and not size:
        # No effect, as in a non-inferiority trial, is the coefficient 0 and not the middle of a band.
        return lever.coefficients(0.0)
    steps, sides = lever.distances, [-1, 1]
    if not effect.parameter.endswith("sigma"):
        # The effect is monotone, so the search can start where the pilot's own ended, and on its side
        # unless what is given can turn it.
        steps = sorted({0, size, 1.5 * size, *[step for step in steps if step > 2 * size]})
        sides = sides if effect.given or not size else [int(np.sign(effect.coefficient))]
    tolerance = 1e-8 if lever.is_plain else _TOLERANCE * (size or 0.1)
    coefficient, *edges = band(
        lever.pmf, lever.control, effect.measure, effect.target, steps, sides, tolerance
    )
    if math.isnan(coefficient):
        raise OutOfReach
    return lever.coefficients(
        sum(map(_rounded, edges)) / 2 if lever.is_plain and coefficient else coefficient
    )


def _rounded(edge: float) -> float:
    """To the middle of its cell, among those that cut up a step of the scan. A seed's sizes rest on this."""
    step = int(np.clip(np.searchsorted(DISTANCES, abs(edge)), 1, DISTANCES.size - 1))
    start, cell = DISTANCES[step - 1], (DISTANCES[step] - DISTANCES[step - 1]) / 2**_HALVINGS
    return math.copysign(start + (math.floor((abs(edge) - start) / cell) + 0.5) * cell, edge)


def replicate_table(
    rules: Rules, batches: Iterable[Batch], replicates: int, progress: bool | None
) -> pd.DataFrame:
    """A row for each bootstrap pilot's control arm.

    They go one at a time. Under `vmap` they run no faster on a CPU, and take longer to compile.
    """
    rows: list[Replicate] = []
    rules = rules.compiled_for(replicates)
    with progress_bar(replicates, "Bootstrap pilots", progress) as bar:

        def one(control_of: Callable[[int], Model], index: int) -> Replicate:
            try:
                return rules.applied_to(control_of(index))
            except InputError:  # Such as a resample with no patient at some level. It is counted as failed.
                return Replicate(converged=False)

        def task(control_of: Callable[[int], Model], converged: np.ndarray, first: int) -> list[Replicate]:
            indices = range(len(converged))[first : first + _REPLICATES_A_TASK]
            found = [one(control_of, i) if converged[i] else Replicate(converged=False) for i in indices]
            bar.update(len(found))
            return found

        for batch in batches:
            firsts = range(0, len(batch[1]), _REPLICATES_A_TASK)
            rows += chain.from_iterable(in_threads(partial(task, *batch), firsts))
    return pd.DataFrame(rows)

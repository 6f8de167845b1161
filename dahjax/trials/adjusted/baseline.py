"""Who an arm's patients are: their baseline covariates, and the kind of patient that each one is."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from dahjax.analysis.adjusted.covariates import baseline_columns
from dahjax.controls.observed import Observed
from dahjax.data.follow_up import weights_of
from dahjax.effects.kinds import source_of
from dahjax.errors import InputError
from dahjax.models.base import Model
from dahjax.models.mixture import Mixture
from dahjax.models.strata import Strata, strata_of


class Baseline(NamedTuple):
    """One stratum's patients. The arm's kinds come in a run for each pattern, of one length."""

    patients: pd.DataFrame
    pattern: np.ndarray  # (patient)
    inert: frozenset[str]  # the columns that the arm's model gives no effect
    estimated: bool = False  # whether the others' effects were learnt from these patients

    @property
    def patterns(self) -> int:
        return int(self.pattern.max()) + 1

    @property
    def within_pattern(self) -> np.ndarray:
        """Each patient's share of their pattern. Some stand in for others whose follow-up ended early."""
        weights = weights_of(self.patients)
        return weights / np.maximum(np.bincount(self.pattern, weights), 1e-300)[self.pattern]


def kinds_in(arm: Model) -> int:
    source = source_of(arm)
    return np.size(source.weights) if isinstance(source, Mixture | Observed) else 1


def _recorded(arm: Model) -> Baseline | None:
    source = source_of(arm)
    if isinstance(source, Observed) and hasattr(source, "patients"):
        return Baseline(source.patients, np.arange(len(source.patients)), frozenset(), estimated=True)
    if isinstance(source, Mixture) and (population := source._population) is not None:
        inert = frozenset(baseline_columns(population.patients)) - set(population.modelled)
        return Baseline(population.patients, population.pattern, inert, population.estimated)
    return None


def _unrecorded(arm: Model) -> Baseline:
    """A mixture made by hand has one covariate: the number of its component."""
    number = np.arange(kinds_in(arm))
    columns = {"component": pd.Categorical(number)} if len(number) > 1 else {}
    return Baseline(pd.DataFrame(columns, index=number), number, frozenset())


def baselines_of(arm: Model, like: Model) -> list[Baseline]:
    """By stratum. An arm that does not remember its patients has those of the arm that it is `like`."""
    found, models = [], strata_of(arm)[0]
    if len(models) != len(others := strata_of(like)[0]):
        raise InputError("The arms have different strata. Give both the same, as control.shift(...) does.")
    for number, (model, other) in enumerate(zip(models, others, strict=True)):
        borrowed = _recorded(other) if kinds_in(other) == kinds_in(model) else None
        baseline = _recorded(model) or borrowed or _unrecorded(model)
        if isinstance(arm, Strata) and "stratum" not in baseline.patients:
            label = arm.labels[number] if isinstance(arm.labels[number], Real) else str(arm.labels[number])
            baseline = baseline._replace(
                patients=baseline.patients.assign(stratum=np.full(len(baseline.patients), label, object))
            )
        found.append(baseline)
    return found


def shared_columns(baselines: list[Baseline]) -> list[str]:
    first, *others = (baseline_columns(each.patients) for each in baselines)
    return [name for name in first if all(name in columns for columns in others)]


def stacked(baselines: list[Baseline], columns: list[str]) -> tuple[pd.DataFrame, list[slice]]:
    """All the patients in one table, and each baseline's rows in it."""
    ends = np.cumsum([0, *(len(each.patients) for each in baselines)])
    table = pd.concat([each.patients[columns] for each in baselines])
    return table, list(map(slice, ends[:-1], ends[1:]))

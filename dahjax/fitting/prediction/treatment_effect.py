"""The effect of a treatment on DAH, standardised to the pilot's patients."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import jax
import numpy as np
import pandas as pd

from dahjax.data.findings import listed
from dahjax.distributions.tails import normal_cdf, normal_quantile
from dahjax.errors import InputError
from dahjax.fitting.coefficient_tables import Block
from dahjax.fitting.parts.part_fit import ALIASED
from dahjax.fitting.prediction.patient_models import Assembly
from dahjax.fitting.prediction.population import average_model, quantiles_of, with_fixed
from dahjax.fitting.random_effects.clustering import Clustering
from dahjax.formulas.matrices import label_of
from dahjax.runtime.printing import Printable

_STEP = 1e-4  # Standard errors, in the difference that gives a pmf's slope.
_MEDIAN_DRAWS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffect(Printable):
    """`table` has the mean and median DAH in each arm. `parts` splits the difference in means."""

    arm: str
    control: object
    treated: object
    level: float
    table: pd.DataFrame
    parts: pd.DataFrame
    warnings: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [
            f"DAH with {self.arm} = {self.treated!r} against {self.control!r}, "
            f"with {100 * self.level:g}% intervals",
            self.table,
            "Each part's share of the difference in means",
            self.parts,
            *self.warnings,
        ]


def treatment_effect(
    assembly: Assembly, patients: pd.DataFrame, column: str, control: object, treated: object, level: float
) -> TreatmentEffect:
    moved = [name for name, part in assembly.parts.items() if column in part._columns]
    if column == assembly.min_stay:
        raise InputError(f"{column} is the minimum stay. Compare fit.model({column}=...) at two values.")
    if not moved:
        raise InputError(
            f"{column} is in no formula of this fit, so the fit says nothing of its effect. "
            "Add it to a formula, or to keep in select."
        )
    control, treated = _arms(patients, column, control, treated)
    table = with_fixed(patients, {column: control}, [column])
    with_fixed(patients, {column: treated}, [column])

    def pmf(of: Assembly, treated_parts: Iterable[str]) -> np.ndarray:
        hybrid = replace(of, fixed_by_part={name: {column: treated} for name in treated_parts})
        with jax.enable_x64():
            return np.asarray(average_model(hybrid, table).pmf())

    subsets = [subset for size in range(len(moved) + 1) for subset in combinations(moved, size)]
    pmfs = {frozenset(subset): pmf(assembly, subset) for subset in subsets}
    arms = np.stack([pmfs[frozenset()], pmfs[frozenset(moved)]])
    slopes = np.array([([pmf(near, ()), pmf(near, moved)] - arms) / _STEP for near in _nudged(assembly)])
    means = {subset: float(each @ np.arange(len(each))) for subset, each in pmfs.items()}
    days = np.array([_shapley(means, name, len(moved)) for name in assembly.parts])
    share = days / days.sum() if abs(days.sum()) > 1e-9 else np.nan
    parts = pd.DataFrame({"part": list(assembly.parts), "difference": days, "share": share})
    summary = _summary(arms, slopes.reshape(-1, *arms.shape), level)
    opposed = ["The parts pull in opposite directions, so read their days and not their shares."]
    warnings = (*opposed * bool(days.min() < 0 < days.max()), *_cautions(assembly, column))
    return TreatmentEffect(column, control, treated, level, summary, parts, warnings)


def _arms(patients: pd.DataFrame, column: str, control: object, treated: object) -> tuple[object, object]:
    values = sorted({label_of(value) for value in patients[column].unique()}, key=str)
    if control is None and treated is None and values == [0, 1]:
        return 0, 1
    if len(values) == 2 and (control is None) != (treated is None):
        others = [value for value in values if value not in (control, treated)]
        if len(others) == 1:
            return (others[0], treated) if control is None else (control, others[0])
    if control is None or treated is None or not np.any(control != treated):
        raise InputError(f"{column} takes the values {listed(values)}. Name a control and a treated value.")
    return control, treated


def _nudged(assembly: Assembly) -> Iterator[Assembly]:
    """The fit moved a little along each independent direction in which its estimates are uncertain."""
    clustering = assembly.clustering
    if clustering:
        yield from _nudged_with_effects(assembly, clustering)
    for name, part in assembly.parts.items():
        if clustering and name in clustering.designs:
            continue
        # Correlations keep their digits whatever the covariates' units.
        errors = np.sqrt(np.diag(part._covariance))
        errors = np.where(errors > 0, errors, 1)
        variances, axes = np.linalg.eigh(part._covariance / np.outer(errors, errors))
        for variance, axis in zip(variances, axes.T, strict=True):
            if variance > 0:
                estimates = part._estimates + _STEP * np.sqrt(variance) * errors * axis
                yield replace(assembly, parts={**assembly.parts, name: replace(part, _estimates=estimates)})


def _nudged_with_effects(assembly: Assembly, clustering: Clustering) -> Iterator[Assembly]:
    """The parts that have random effects move together with the effects' covariance."""
    parts = [assembly.parts[name] for name in clustering.designs]
    for direction in _STEP * clustering.directions:
        *moves, of_factor = np.split(direction, np.cumsum([len(part._estimates) for part in parts]))
        pairs = zip(parts, moves, strict=True)
        moved = {part.name: replace(part, _estimates=part._estimates + move) for part, move in pairs}
        factor = clustering.factor + of_factor.reshape(clustering.factor.shape)
        yield replace(
            assembly, parts={**assembly.parts, **moved}, clustering=replace(clustering, factor=factor)
        )


def _shapley(means: dict[frozenset[str], float], part: str, players: int) -> float:
    """What treating `part` adds to the mean, averaged over every order in which parts could be treated."""
    return sum(
        (mean - means[subset - {part}]) / (players * comb(players - 1, len(subset) - 1))
        for subset, mean in means.items()
        if part in subset
    )


def _summary(arms: np.ndarray, slopes: np.ndarray, level: float) -> pd.DataFrame:
    """The delta method for both pmfs. A median has no slope, so its interval is from draws of those pmfs."""
    days = np.arange(arms.shape[1])
    means, medians = arms @ days, quantiles_of(arms, 0.5)
    difference, error = means[1] - means[0], np.linalg.norm((slopes[:, 1] - slopes[:, 0]) @ days)
    margin = normal_quantile((1 + level) / 2) * error
    normals = np.random.default_rng(0).normal(size=(_MEDIAN_DRAWS, len(slopes)))
    drawn = np.diff(quantiles_of(arms + np.tensordot(normals, slopes, 1), 0.5))
    interval = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    p_value = 2 * normal_cdf(-abs(difference) / error) if error > 0 else np.nan
    rows = [
        ["mean", *means, difference, difference - margin, difference + margin, error, p_value],
        ["median", *medians, medians[1] - medians[0], *interval, np.nan, np.nan],
    ]
    columns = ["measure", "control", "treated", "difference", "lower", "upper", "std_error", "p_value"]
    return pd.DataFrame(rows, columns=columns)


def _cautions(assembly: Assembly, column: str) -> Iterator[str]:
    for name, part in assembly.parts.items():
        uses = [use for design in part._designs.values() for use in design.uses(column)]
        notes = {note for note, use in zip(part._notes, uses, strict=True) if use and note}
        if ALIASED in notes:
            yield f"In the {name} part, a term with {column} is aliased and taken as 0. Check the effect."
        if notes - {ALIASED}:
            yield (
                f"In the {name} part, a term with {column} has no standard error. The intervals leave out "
                "its uncertainty, so they are too narrow."
            )

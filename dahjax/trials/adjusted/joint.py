"""Each arm as the joint chance of a patient's covariates and outcome."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.analysis.adjusted.covariates import covariate_matrix, require_covariates
from dahjax.analysis.adjusted.models import adjusted_contrast
from dahjax.analysis.adjusted.table import Table, model_rows
from dahjax.analysis.registry import ResolvedTest
from dahjax.effects.kinds import kind_cells, kind_shares
from dahjax.effects.odds import with_odds
from dahjax.errors import InputError
from dahjax.fitting.optimiser.scaled_regression import distinct_rows
from dahjax.formulas.terms import Formula
from dahjax.limits import MAX_ADJUSTED_CELLS
from dahjax.models.base import Model
from dahjax.models.strata import strata_of
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.adjusted.baseline import Baseline, baselines_of, shared_columns, stacked
from dahjax.trials.engine.growth import Numbers
from dahjax.words import joined

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design

_LARGE_TRIAL, _NOBODY = 1e6, 1e-9
_CHANCE_SAVING = 0.05


@dataclass(frozen=True)
class Joint:
    """A control arm and its treated arms. A kind of patient here is a distinct row of the model matrix."""

    covariates: np.ndarray  # (kind, term)
    chances: np.ndarray  # (control then each treated arm, stratum, kind, category)
    shares: np.ndarray  # (stratum)
    cautions: tuple[str, ...]

    @classmethod
    def of(
        cls, formula: Formula, arms: Sequence[object], shares: np.ndarray, cells: str, controls: int
    ) -> "Joint":
        """`controls` counts the control arms that share the limit on memory."""
        models = [arm for arm in arms if isinstance(arm, Model)]
        by_arm = [baselines_of(arm, models[0]) for arm in models]
        everyone = [baseline for baselines in by_arm for baseline in baselines]
        if len(models) < len(arms) or not shared_columns(everyone):
            raise InputError(
                f"adjust names {formula.columns[0]!r}, but an arm has no covariates. Give fit.model() of a "
                "fit whose formulas have them, or Observed patients, and make the treated arm from it."
            )
        # Arms made from one another share their patients, who are then read once.
        distinct = list({id(baseline.patients): baseline for baseline in everyone}.values())
        for baseline in distinct:
            require_covariates(formula, baseline.patients)
        patients, rows = stacked(distinct, list(formula.columns))
        matrix = covariate_matrix(formula, patients)
        first, kind = distinct_rows(matrix)
        kind_of = {id(baseline.patients): kind[own] for baseline, own in zip(distinct, rows, strict=True)}
        shape = (len(models), len(shares), len(first), models[0].window + 1 + (cells == "death_worst"))
        if (size := controls * math.prod(shape)) > MAX_ADJUSTED_CELLS:
            raise InputError(
                f"adjust='{formula}' tells {len(first):,} kinds of patient apart. By arm, stratum and "
                f"day that is {size:,} chances, above the limit of {MAX_ADJUSTED_CELLS:,}. Round "
                "the continuous covariates, such as age to whole years."
            )
        strata = (model for arm in models for model in strata_of(arm)[0])
        chances = np.reshape(
            [
                _by_kind(model, baseline, kind_of[id(baseline.patients)], len(first), cells)
                for model, baseline in zip(strata, everyone, strict=True)
            ],
            shape,
        )
        if np.ptp(chances.sum(-1), axis=0).max() > 1e-5:
            raise InputError(
                f"The arms' patients differ in {formula}, but randomisation makes them alike. Make both arms "
                "from one fit or pilot, and leave out of adjust any covariate that sets them apart."
            )
        cautions = _cautions(formula, matrix.shape[1], by_arm[0])
        return cls(matrix[first], chances, shares, tuple(cautions))

    def analysed(self, design: "Design", treated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The control arm and these `treated` arms after switching and dropout, by (1 or scenario, ...)."""
        shape = self.chances.shape[1:]
        control, treated = (each.reshape(1, len(each), -1, shape[-1]) for each in (self.chances[:1], treated))
        found = design.chances(control, treated, np.repeat(self.shares, shape[1]))
        control, treated = found.control * found.control_kept, found.treated * found.treated_kept
        return control.reshape(-1, *shape), treated.reshape(-1, *shape)

    def limit(self, design: "Design", control: np.ndarray, treated: np.ndarray) -> tuple[float, float]:
        """A very large trial's estimate, and its variance times the patients enrolled."""
        counts = _LARGE_TRIAL * np.einsum("a,s,askc->akc", design.shares, self.shares, [control, treated])
        with jax.enable_x64():
            estimate, variance = np.asarray(
                _contrast(design.test, self.covariates, counts * (counts > _NOBODY))
            )
        return float(estimate), float(variance * _LARGE_TRIAL)

    def null(self, design: "Design") -> np.ndarray:
        """The control arm or, for non-inferiority, its patients at the same ranks in an arm on the margin."""
        control = self.chances[0]
        if design.test.settings.null_effect is None:
            return control
        from scipy.optimize import brentq  # slow to import, and seldom needed

        whole = self.shares @ control.sum(1)

        def moved(log_odds: float) -> np.ndarray:
            return control @ _at_same_rank(whole, np.asarray(with_odds(whole, log_odds)))

        def excess(log_odds: float) -> float:
            return self.limit(design, control, moved(log_odds))[0] - design.test.null_contrast

        side = np.sign(design.test.null_contrast)
        for end in side * np.array([0.5, 2, 6, 12]):
            if side * excess(end) >= 0:
                return moved(brentq(excess, 0, end, xtol=1e-10))
        raise InputError("No arm can differ from this control arm by the margin. Give a smaller margin.")


def _cautions(formula: Formula, terms: int, baselines: list[Baseline]) -> Iterator[str]:
    if inert := [name for name in formula.columns if all(name in each.inert for each in baselines)]:
        yield (
            f"The fit gives {joined(inert)} no effect of its own, so any saving from adjusting for that "
            "is not counted. To count it, name it as a fixed term in the fit's formulas."
        )
    patients = sum(len(each.patients) for each in baselines)
    if baselines[0].estimated and not inert and terms > _CHANCE_SAVING * patients:
        yield (
            f"In a pilot of {patients:,} patients, chance alone lets {terms} terms explain about "
            f"{terms / patients:.0%} of the variance, so the saving from adjustment is overstated by about "
            "that much. Name fewer covariates, or add that share to the size."
        )


def _by_kind(model: Model, baseline: Baseline, kind: np.ndarray, kinds: int, cells: str) -> np.ndarray:
    """(kind, category). The model's weights say how common each pattern is: a bootstrap changes them."""
    dead, alive = (kind_cells(model) * kind_shares(model)[:, None, None]).swapaxes(0, 1)
    own = np.column_stack([dead.sum(1), alive]) if cells == "death_worst" else dead + alive
    by_pattern = own.reshape(baseline.patterns, -1, own.shape[1]).sum(1)
    pairs, pair = np.unique(kind * baseline.patterns + baseline.pattern, return_inverse=True)
    row, pattern = np.divmod(pairs, baseline.patterns)
    chances = np.zeros((kinds, own.shape[1]))
    np.add.at(chances, row, by_pattern[pattern] * np.bincount(pair, baseline.within_pattern)[:, None])
    return chances / chances.sum()


def _at_same_rank(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(from, to): where a patient of each category lands when the arm's pmf changes."""
    old, new = (np.append(0, np.cumsum(pmf)) for pmf in (before, after))
    overlap = np.maximum(np.minimum.outer(old[1:], new[1:]) - np.maximum.outer(old[:-1], new[:-1]), 0)
    overlap += np.diag(overlap.sum(1) == 0)
    return overlap / overlap.sum(1, keepdims=True)


@cached_jit(static="test")
def _contrast(test: ResolvedTest, covariates: Numbers, counts: Array) -> Array:
    table = Table(model_rows(covariates), jnp.concatenate(counts))
    return jnp.stack(adjusted_contrast(test, table, counts.shape[-1])[:2])

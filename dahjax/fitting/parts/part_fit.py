"""One fitted part: its estimates, their covariance, and the names of those that are no ordinary estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dahjax.distributions.tails import normal_cdf, normal_quantile
from dahjax.fitting.optimiser.compiled_newton import padded_shape
from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.optimiser.newton import STATUSES
from dahjax.fitting.optimiser.scaled_regression import Problem, Solution
from dahjax.fitting.parts.part_outcome import Outcome
from dahjax.formulas.matrices import Design
from dahjax.formulas.terms import Formula
from dahjax.limits import number_between
from dahjax.runtime.memory import require_memory

if TYPE_CHECKING:
    from optax import GradientTransformation

ALIASED, BOUNDARY, SEPARATION, UNIDENTIFIED = "aliased", "boundary", "separation", "unidentified"
_EXTREME = 9.0
_FEW_CELLS = 2**21  # With more, patients who are alike are merged before their matrices are built.
_COPIES = 6


@dataclass(frozen=True, eq=False, repr=False)
class PartFit:
    """The fit of one part to `patients` patients. `status` is "converged", or says why not."""

    name: str
    status: str
    log_likelihood: float
    patients: int
    _response: Response
    _designs: Mapping[str, Design]
    _estimates: np.ndarray
    _covariance: np.ndarray
    _notes: tuple[str, ...]
    _n_variances: int = field(default=0, kw_only=True)
    several_maxima: bool = False

    @property
    def family(self) -> str:
        return self._response.code

    @property
    def formulas(self) -> dict[str, str]:
        return {name: str(design.formula) for name, design in self._designs.items()}

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, without aliased ones, and of random effects' variance components."""
        return sum(note != ALIASED for note in self._notes) + self._n_variances

    def gaic(self, penalty: float = 2) -> float:
        """−2·log-likelihood + `penalty`·coefficients. A penalty of 2 gives the AIC, and log(n) the BIC."""
        return -2 * self.log_likelihood + checked_penalty(penalty) * self.n_parameters

    @property
    def _columns(self) -> list[str]:
        """The columns that its formulas read, in the order of first use."""
        return [name for design in self._designs.values() for name in design.formula.columns]

    def _etas(self, matrices: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """The linear predictors, from a design matrix for each parameter."""
        return predictors(dict(zip(self._designs, matrices, strict=True)), self._estimates)

    def __repr__(self) -> str:
        formulas = ", ".join(f"{name} ~ {formula}" for name, formula in self.formulas.items())
        return (
            f"{self.name}: {self.family}({formulas}), log-likelihood {self.log_likelihood:.3f}, {self.status}"
        )


def checked_penalty(penalty: object) -> float:
    is_zero = isinstance(penalty, int | float) and penalty == 0
    return 0.0 if is_zero else number_between("penalty", penalty, 0, np.inf)


def predictors(matrices: Mapping[str, np.ndarray], estimates: np.ndarray) -> dict[str, np.ndarray]:
    """Each matrix times its own stretch of `estimates`, whose other axes lead in the result."""
    ends = np.cumsum([matrix.shape[-1] for matrix in matrices.values()], dtype=int)
    return {
        name: np.tensordot(estimates[..., end - matrix.shape[-1] : end], matrix, axes=(-1, -1))
        for (name, matrix), end in zip(matrices.items(), ends, strict=True)
    }


def labels_of(part: PartFit) -> list[tuple[str, str]]:
    """The parameter and term of each coefficient."""
    return [(parameter, term) for parameter, design in part._designs.items() for term in design.names]


def coefficient_table(part: PartFit, level: float) -> pd.DataFrame:
    """Wald inference for the ordinary estimates of a part that converged."""
    notes = np.array(part._notes, str)
    estimate = np.where(notes == ALIASED, np.nan, part._estimates)
    error = np.where((notes == "") & part.converged, np.sqrt(np.diag(part._covariance)), np.nan)
    margin = normal_quantile((1 + level) / 2) * error
    labels = labels_of(part)
    columns = {
        "part": [part.name] * len(labels),
        "parameter": [parameter for parameter, _ in labels],
        "term": [term for _, term in labels],
        "estimate": estimate,
        "std_error": error,
        "p_value": 2 * normal_cdf(-np.abs(estimate / error)),
        "lower": estimate - margin,
        "upper": estimate + margin,
        "note": [note if part.converged else note or "not converged" for note in part._notes],
    }
    return pd.DataFrame(columns)


def pose(
    outcome: Outcome,
    response: Response,
    designs: Mapping[str, Design],
    optimiser: "GradientTransformation | None" = None,
) -> Problem:
    width = sum(len(design.names) for design in designs.values())
    if len(outcome.y) * width <= _FEW_CELLS:
        matrices = [outcome.matrix(each) for each in designs.values()]
        return Problem(response, outcome.y, outcome.limit, matrices, outcome.weights, optimiser)
    first, kind = outcome.kinds(designs.values())
    needed = 8 * (_COPIES * len(first) * width + 3 * math.prod(padded_shape(len(first), width)))
    what = f"The {outcome.part} part's {width:,} coefficients for {len(first):,} kinds of patient"
    require_memory(what, needed, "Use fewer terms, round the covariates, or fit a random sample.")
    matrices = [each.matrix(outcome.table.iloc[first]) for each in designs.values()]
    weights = np.bincount(kind, outcome.weights)
    problem = Problem(response, outcome.y[first], outcome.limit[first], matrices, weights, optimiser)
    problem.row_of_patient = problem.row_of_patient[kind]
    return problem


def designs_of(outcome: Outcome, formulas: Mapping[str, Formula]) -> dict[str, Design]:
    designs = {name: outcome.design(formula) for name, formula in formulas.items()}
    for design in designs.values():
        _ = design.names  # Refuses a design that is too wide, before it is built.
    return designs


def fit_part(
    outcome: Outcome,
    response: Response,
    formulas: Mapping[str, Formula],
    optimiser: "GradientTransformation | None" = None,
) -> PartFit:
    designs = designs_of(outcome, formulas)
    if not designs:
        return PartFit(
            outcome.part, "converged", 0.0, len(outcome.y), response, {}, np.empty(0), np.eye(0), ()
        )
    problem = pose(outcome, response, designs, optimiser)
    return describe(outcome, designs, problem, problem.solve())


def describe(
    outcome: Outcome, designs: Mapping[str, Design], problem: Problem, solution: Solution
) -> PartFit:
    """Standard errors come from the directions with information, so one boundary spoils no other estimate."""
    curvature, axes, flat = problem.flat_directions(solution)
    spread = problem.transform @ axes / np.sqrt(curvature)[None]
    covariance = spread[:, ~flat] @ spread[:, ~flat].T
    undetermined = (spread[:, flat] ** 2).sum(axis=1) > np.diag(covariance)
    if outcome.follow_up and not any(design.formula.random for design in designs.values()):
        scores = problem.scores(solution.point)[problem.row_of_patient]
        # The sandwich, since weights are not patients.
        moves = (
            outcome.follow_up.influence(scores * outcome.weight_scale)
            @ (axes / np.sqrt(curvature)[None])[:, ~flat]
        )
        covariance = spread[:, ~flat] @ (moves.T @ moves) @ spread[:, ~flat].T
    causes = [
        cause
        for (name, design), eta in zip(designs.items(), problem.etas(solution.point), strict=True)
        for cause in [_cause(name, design, eta)] * len(design.names)
    ]
    notes = np.where(problem.transform.any(axis=1), np.where(undetermined, causes, ""), ALIASED)
    return PartFit(
        outcome.part,
        STATUSES[solution.status],
        solution.log_likelihood,
        len(outcome.y),
        problem.response,
        designs,
        problem.transform @ solution.point,
        covariance,
        tuple(notes.tolist()),
        solution.several_maxima,
    )


def _cause(parameter: str, design: Design, eta: np.ndarray) -> str:
    """Why a coefficient of this parameter has no finite, single best value."""
    extreme = np.abs(eta) > _EXTREME
    if not extreme.any():
        return UNIDENTIFIED
    is_probability = parameter.startswith(("p_", "day_"))
    all_one_way = extreme.all() and np.ptp(np.sign(eta)) == 0
    return SEPARATION if is_probability and design.formula.terms and not all_one_way else BOUNDARY

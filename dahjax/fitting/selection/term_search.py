"""The stepwise GAIC search over the terms of one part, for one family."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.optimiser.newton import CONVERGED
from dahjax.fitting.optimiser.scaled_regression import Problem, Solution, best_of
from dahjax.fitting.parts.part_fit import PartFit, describe, designs_of, pose
from dahjax.fitting.parts.part_outcome import Outcome
from dahjax.formulas.matrices import Design
from dahjax.formulas.terms import Formula, Term

STEP_COLUMNS = ("part", "family", "step", "action", "parameter", "term", "n_parameters", "gaic")
_WORTHWHILE = 1e-4

Chosen = Mapping[str, tuple[Term, ...]]
"""The terms of each parameter."""


def with_margins(terms: Iterable[Term]) -> tuple[Term, ...]:
    """`terms` and all that they contain, each once, with main effects first."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        for order in range(1, len(term) + 1):
            for margin in combinations(term, order):
                found.setdefault(frozenset(margin), margin)
    return tuple(sorted(found.values(), key=len))


class _Candidate(NamedTuple):
    terms: Chosen
    problem: Problem
    solution: Solution

    def etas_for(self, problem: Problem) -> list[np.ndarray]:
        """These linear predictors, averaged over the patients in each of another problem's rows."""
        etas = (eta[self.problem.row_of_patient] for eta in self.problem.etas(self.solution.point))
        patients = np.bincount(problem.row_of_patient, minlength=len(problem.y))
        return [np.bincount(problem.row_of_patient, eta, len(problem.y)) / patients for eta in etas]


@dataclass
class Search:
    """Forward through the parameters in turn, then backward. The `kept` terms never leave the first."""

    outcome: Outcome
    response: Response
    scope: tuple[Term, ...]
    kept: tuple[Term, ...]
    penalty: float
    path: list[tuple[str | float, ...]] = field(default_factory=list)
    failed: int = 0

    def run(self) -> PartFit:
        first, *others = self.response.parameters
        current = self._fit({first: self.kept} | dict.fromkeys(others, ()))
        self._record(current, "start")
        for parameter in self.response.parameters:
            current = self._descend(current, parameter, "add")
        for parameter in reversed(self.response.parameters):
            current = self._descend(current, parameter, "drop")
        if len(self.path) > 1:
            # The steps had one start each. The result gets all those that `fit` would give it.
            thorough = current._replace(solution=current.problem.solve(current.solution.point))
            if self._gaic(thorough) < self._gaic(current) - 10 * _WORTHWHILE:
                self._record(thorough, "refit")
            current = thorough
        return describe(self.outcome, self._designs(current.terms), current.problem, current.solution)

    def _designs(self, terms: Chosen) -> dict[str, Design]:
        return designs_of(self.outcome, {name: Formula(own) for name, own in terms.items()})

    def _fit(self, terms: Chosen, near: _Candidate | None = None) -> _Candidate:
        problem = pose(self.outcome, self.response, self._designs(terms))
        problem.stepped = False  # The terms need the compiled loop, so it serves the start too.
        if near is None:
            solution = problem.solve()
        else:
            (solution,) = problem.solutions(problem.start_near(near.etas_for(problem))[None])
            if solution.status != CONVERGED:
                solution = best_of([solution, *problem.solutions(problem.default_starts()[:1])])
        self.failed += solution.status != CONVERGED
        return _Candidate(terms, problem, solution)

    def _gaic(self, candidate: _Candidate) -> float:
        if candidate.solution.status != CONVERGED:
            return np.inf
        return -2 * candidate.solution.log_likelihood + self.penalty * len(candidate.solution.point)

    def _moves(self, present: Sequence[Term], parameter: str, action: str) -> Iterator[set[Term]]:
        """An interaction enters with any margins that it lacks, and a margin cannot leave before it."""
        for term in self.scope:
            if action == "add" and term not in present:
                yield {margin for margin in self.scope if set(margin) <= set(term)} - set(present)
            elif action == "drop" and term in present:
                is_kept = parameter == self.response.parameters[0] and term in self.kept
                if not is_kept and not any(set(term) < set(other) for other in present):
                    yield {term}

    def _descend(self, current: _Candidate, parameter: str, action: str) -> _Candidate:
        while True:
            best, moved, present = current, set(), current.terms[parameter]
            for move in self._moves(present, parameter, action):
                terms = tuple(term for term in self.scope if (term in present) != (term in move))
                candidate = self._fit({**current.terms, parameter: terms}, current)
                if self._gaic(candidate) < self._gaic(best) - _WORTHWHILE:
                    best, moved = candidate, move
            if not moved:
                return current
            current = best
            self._record(current, action, parameter, tuple(term for term in self.scope if term in moved))

    def _record(
        self, fit: _Candidate, action: str, parameter: str = "", terms: tuple[Term, ...] = ()
    ) -> None:
        gaic, term = self._gaic(fit), str(Formula(terms)) if terms else ""
        step = (self.outcome.part, self.response.code, len(self.path), action, parameter, term)
        self.path.append((*step, len(fit.solution.point), gaic if np.isfinite(gaic) else np.nan))

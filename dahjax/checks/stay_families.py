"""A fit's stay under every other family: which describe the pilot as well, and which better."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from dahjax.errors import InputError
from dahjax.fitting.fit import fit_of, with_any_random_effects
from dahjax.fitting.fitted_model import Fit, checked_fit
from dahjax.fitting.parts.part_choice import STAY_FAMILIES
from dahjax.fitting.parts.part_fit import PartFit, describe, designs_of, fit_part, pose
from dahjax.formulas.terms import parse_formula
from dahjax.runtime.threads import in_threads

# In AIC. Models this close to the best are usually taken to have real support.
_ALIKE = 4.0
_OUT_OF_REACH = 30.0  # A family this far behind from its first start is given no others.
_SAME_LIKELIHOOD = 1e-3


@dataclass(frozen=True, eq=False)
class StayRanking:
    """`stays` are the families that converged, from the lowest AIC, fitted without any random terms."""

    fit: Fit
    stays: Mapping[str, PartFit]

    @property
    def own(self) -> str:
        return self.fit.parts["extension"].family

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            [code, stay.n_parameters, stay.log_likelihood, stay.gaic()] for code, stay in self.stays.items()
        ]
        table = pd.DataFrame(rows, columns=["family", "n_parameters", "log_likelihood", "aic"])
        return table.assign(above_best=table["aic"] - table["aic"].min())

    @property
    def alike(self) -> tuple[str, ...]:
        """The other families within 4 of the lowest AIC, best first.

        Further parameters that gain nothing give one distribution twice, so such twins are left out.
        """
        lowest = min((stay.gaic() for stay in self.stays.values()), default=0)
        return tuple(
            code
            for code, stay in self.stays.items()
            if code != self.own and stay.gaic() <= lowest + _ALIKE and not self._is_twin(stay)
        )

    @property
    def better(self) -> str | None:
        """The best family, if its AIC is more than 4 below that of the fit's own."""
        best, own = next(iter(self.stays), None), self.stays.get(self.own)
        return best if best and own and self.stays[best].gaic() < own.gaic() - _ALIKE else None

    def refit(self, code: str) -> Fit:
        """The whole fit with its stay in the family `code`. Random effects are estimated again."""
        if code == self.own:
            return self.fit
        cohort, clustering = self.fit._cohort, self.fit._assembly.clustering
        parts = self.fit.parts | {"extension": self.stays[code]}
        if clustering is None:
            return fit_of(cohort, self.fit.name, parts.values())
        plain = [_in_family(self.fit, name, part.family) for name, part in parts.items()]
        varying = sum(bool(design.formula.random) for part in plain for design in part._designs.values())
        return with_any_random_effects(cohort, self.fit.name, plain, clustering.correlated and varying > 1)

    def _is_twin(self, stay: PartFit) -> bool:
        return any(
            (other.n_parameters < stay.n_parameters or other.family == self.own)
            and other.n_parameters != stay.n_parameters
            and abs(other.log_likelihood - stay.log_likelihood) < _SAME_LIKELIHOOD
            for other in self.stays.values()
        )


def rank_stays(fit: Fit, families: Sequence[str] = STAY_FAMILIES) -> StayRanking:
    """Fit the stay in its own family and each of `families`. A parameter keeps the formula that it has."""
    if "extension" not in checked_fit(fit)._usable().parts:
        raise InputError(f"A {fit.name} fit has no part for the stay. Give a Divide & Conquer fit.")
    own = fit.parts["extension"]
    codes = list(dict.fromkeys([own.family, *families]))
    rough = in_threads(lambda code: _in_family(fit, "extension", code, thorough=False), codes)
    lowest = min((stay.gaic() for stay in rough if stay.converged), default=math.inf)

    def finished(stay: PartFit) -> PartFit:
        if stay.family == own.family and not own._n_variances:
            return own
        in_reach = stay.gaic() < lowest + _OUT_OF_REACH or stay.family == own.family or not stay.converged
        return _in_family(fit, "extension", stay.family) if in_reach else stay

    stays = [stay for stay in in_threads(finished, rough) if stay.converged]
    # Rounding lets the order of `families` settle a tie, such as a hurdle's with its zero-inflated twin.
    return StayRanking(fit, {stay.family: stay for stay in sorted(stays, key=lambda s: round(s.gaic(), 3))})


def _in_family(fit: Fit, name: str, code: str, *, thorough: bool = True) -> PartFit:
    """Unless `thorough`, from one start."""
    outcome = fit._cohort.outcome(name)
    response, constant = fit._cohort.response(outcome, code), parse_formula("1")
    formulas = {parameter: design.formula for parameter, design in fit.parts[name]._designs.items()}
    own = {each: formulas.get(each, constant) for each in response.parameters}
    if thorough:
        return fit_part(outcome, response, own)
    problem = pose(outcome, response, designs := designs_of(outcome, own))
    return describe(outcome, designs, problem, *problem.solutions(problem.default_starts()[:1]))

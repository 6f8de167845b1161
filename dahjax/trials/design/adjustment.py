"""An analysis that is adjusted for baseline covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from dahjax.analysis.adjusted.covariates import checked_formula, fewest_patients, require_patients
from dahjax.analysis.adjusted.models import ADJUSTED_NAMES, require_adjustable
from dahjax.formulas.terms import Formula
from dahjax.trials.adjusted.jobs import adjusted_outcomes
from dahjax.trials.adjusted.joint import Joint
from dahjax.trials.design.option import Option
from dahjax.words import joined

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation


@dataclass(frozen=True)
class Adjustment(Option):
    """`terms` counts the formula's columns, once the arms' patients are known."""

    formula: Formula
    terms: int = 0
    _keywords = ("adjust",)
    _costly = True
    _refuses: ClassVar = {
        "clusters": "clusters are analysed by their means, which have no patients' covariates",
        "multiplicity": "an adjusted analysis is simulated for one treatment against its control",
    }

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        return None if (given := options.get("adjust")) is None else cls(checked_formula(given))

    def _check(self, design: "Design") -> None:
        require_adjustable(design.test)

    def _joints(self, design: "Design", scenarios: "Scenarios") -> list[Joint]:
        """One for each control arm."""
        key = (self.formula, design.cells)
        if key not in (known := vars(scenarios).setdefault("_joints", {})):
            known[key] = [
                Joint.of(
                    self.formula, [control, *treated], scenarios.shares, design.cells, len(scenarios.treated)
                )
                for control, treated in scenarios.models()
            ]
        return known[key]

    def _for_arms(self, design: "Design", scenarios: "Scenarios") -> Self:
        return replace(self, terms=self._joints(design, scenarios)[0].covariates.shape[1])

    def _size_range(self, design: "Design") -> tuple[int, float]:
        return int(np.ceil(fewest_patients(self.terms) / design.fractions[0])), np.inf

    def _drift(self, design: "Design", scenarios: "Scenarios", drifts: np.ndarray) -> np.ndarray:
        joint = self._joints(design, scenarios)[0]
        control, treated = joint.analysed(design, joint.chances[-1:])
        estimate, variance = joint.limit(design, control[0], treated[0])
        sign = -1 if design.test.settings.alternative == "less" else 1
        # Where the covariates foretell the outcome there is no limit, and the unadjusted test's stands in.
        if not (variance > 0 and np.isfinite(estimate)):
            return drifts
        return np.array([sign * (estimate - design.test.null_contrast) / variance**0.5])

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        return [
            part for joint in self._joints(design, scenarios) for part in (joint.covariates, joint.chances)
        ]

    def _outcomes(self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]) -> "Outcomes":
        design = simulation.design
        joints, when = self._joints(design, simulation.scenarios), " at the first look" * bool(design.interim)
        require_patients(
            self.formula, joints[0].covariates.shape[1], int(design.look_sizes(sizes).min()), when
        )
        outcomes = adjusted_outcomes(simulation, joints, sizes, alphas)
        return replace(outcomes, cautions=(*outcomes.cautions, *joints[0].cautions))

    def _words(self, design: "Design") -> Mapping[str, str]:
        names = joined(self.formula.columns)
        method = {
            "welch": "Days are regressed on the arm and the covariates, with HC2 standard errors.",
            "mann_whitney": "Midranks are regressed on the arm and the covariates, with HC2 standard errors.",
            "proportional_odds": "The odds ratio is that between patients with the same covariates.",
        }[design.test.name]
        return {
            "analysis": f"{ADJUSTED_NAMES[design.test.name]}, adjusted for {names},",
            "Adjustment": f"The analysis is adjusted for {names} at baseline. {method} What adjustment "
            "saves is only as sure as the covariates' effects in the pilot.",
        }

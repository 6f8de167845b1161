"""Patients who get the other arm's care, and are analysed in the arm to which they were randomised."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from dahjax.errors import InputError
from dahjax.limits import number_between
from dahjax.trials.design.option import Chances, Option, by_arm
from dahjax.words import joined, level

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.simulation import Simulation


@dataclass(frozen=True)
class Switching(Option):
    """The share of each arm who switch. They are like the others, and fare as the arm that they join."""

    control: float
    treated: float
    _keywords = ("switching",)

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        if (given := options.get("switching")) is None:
            return None
        pair = by_arm("switching", given, default=0) if isinstance(given, Mapping) else (given, given)
        shares = [0.0 if share == 0 else number_between("A share switching", share, 0, 1) for share in pair]
        if sum(shares) >= 1:
            raise InputError(
                f"With {level(shares[0])} of controls and {level(shares[1])} of the treated switching, no "
                "more of the treated arm than of the control arm is treated. Give shares that add up to less "
                "than 1."
            )
        return cls(*shares) if any(shares) else None

    def _chances(self, design: "Design", chances: Chances, shares: np.ndarray) -> Chances:
        control, treated = chances.control, chances.treated
        if self.control:
            # Among several treatments, a control who switches is as likely to get each.
            count = len(design.ratios)
            joined_arm = treated.reshape(-1, count, *treated.shape[1:]).mean(1).repeat(count, axis=0)
            chances = chances._replace(control=control + self.control * (joined_arm - control))
        return chances._replace(treated=treated + self.treated * (control - treated))

    def _finished(self, simulation: "Simulation", outcomes: "Outcomes") -> "Outcomes":
        if simulation.design.test.settings.null_effect is None:
            return outcomes
        caution = (
            "Switching makes the arms alike, which favours non-inferiority. The type I error is that of a "
            "treatment that is worse by the margin in those who get it."
        )
        return replace(outcomes, cautions=(*outcomes.cautions, caution))

    def _words(self, design: "Design") -> Mapping[str, str]:
        arms = ((self.control, "controls"), (self.treated, "treated patients"))
        who = joined([f"{level(share)} of {arm}" for share, arm in arms if share])
        sentence = f"It is assumed that {who} get the other arm's care. They are analysed as randomised."
        return {"allowing": f"{who} switching arms", "Switching": sentence}

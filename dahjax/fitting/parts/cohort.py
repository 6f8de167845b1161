"""A checked pilot with its endpoint."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dahjax.data.components import followed_pilot
from dahjax.data.follow_up import WEIGHT, FollowUp
from dahjax.distributions.families import family
from dahjax.errors import InputError
from dahjax.fitting.optimiser.family_likelihoods import Days, Response
from dahjax.fitting.optimiser.protocol_likelihood import ProtocolStay
from dahjax.fitting.parts.part_choice import Part, formulas_of
from dahjax.fitting.parts.part_fit import PartFit, fit_part
from dahjax.fitting.parts.part_outcome import OUTCOME_COLUMNS, Outcome, min_stays
from dahjax.limits import MAX_ROWS, checked_window
from dahjax.runtime.memory import require_memory

if TYPE_CHECKING:
    from optax import GradientTransformation

_BYTES_A_PATIENT = 200


@dataclass(frozen=True)
class Cohort:
    """With a `follow_up`, the pilot has a WEIGHT column, and lacks the patients who were lost.

    `given` is the pilot before it was checked, with those patients and with stays beyond the window.
    """

    given: pd.DataFrame
    pilot: pd.DataFrame
    window: int
    min_stay: int | str
    follow_up: FollowUp | None = None

    @classmethod
    def checked(
        cls,
        given: pd.DataFrame,
        window: int,
        min_stay: int | str,
        *,
        allow_short_stays: bool = False,
        uses_care: bool = True,
    ) -> "Cohort":
        if isinstance(given, pd.DataFrame) and len(given) <= MAX_ROWS:
            needed = len(given) * (_BYTES_A_PATIENT + 16 * given.shape[1])
            require_memory(f"A fit to {len(given):,} patients", needed, "Fit a random sample of them.")
        pilot, follow_up = followed_pilot(
            given, window=window, min_stay=min_stay, allow_short_stays=allow_short_stays, uses_care=uses_care
        )
        if follow_up:
            pilot[WEIGHT] = follow_up.weights()
        window, longest = checked_window(window), min_stays(pilot, min_stay).max()
        if longest >= window:
            raise InputError(f"min_stay is {longest:g}. Give fewer days than the window of {window}.")
        kept = given.copy(deep=pd.__version__ < "3")  # From version 3, pandas copies on writing.
        return cls(kept, pilot, window, min_stay if isinstance(min_stay, str) else int(min_stay), follow_up)

    def outcome(self, part: str) -> Outcome:
        return Outcome.of(part, self.pilot, self.window, self.min_stay, self.follow_up)

    def response(self, outcome: Outcome, code: str) -> Response:
        if outcome.part != "protocol":
            return Days(family(code), is_death=outcome.part == "death")
        return ProtocolStay.of(
            code, outcome.y, outcome.limit, int(min_stays(self.pilot, self.min_stay).max())
        )

    def fit_part(self, name: str, part: Part, optimiser: "GradientTransformation | None" = None) -> PartFit:
        outcome = self.outcome(name)
        response = self.response(outcome, part.family)
        return fit_part(outcome, response, formulas_of(part, response), optimiser)

    def has_patients_of(self, other: "Cohort", columns: Iterable[str] = ()) -> bool:
        """Whether both have the same outcomes, and the same values in `columns`."""
        names = [*OUTCOME_COLUMNS, WEIGHT, *columns]
        return all(np.array_equal(self.pilot.get(name, ()), other.pilot.get(name, ())) for name in names)

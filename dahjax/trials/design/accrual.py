"""Enrolment over time, which goes on while a look waits for its patients' windows to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from dahjax.errors import InputError
from dahjax.limits import MAX_PATIENTS, as_list, number_between
from dahjax.trials.design.categories import days_of
from dahjax.trials.design.option import Option
from dahjax.words import joined, number

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

_DAYS_A_MONTH = 365.25 / 12
_MOST_MONTHS = 1_200


@dataclass(frozen=True)
class Accrual(Option):
    """Patients enrolled a month, steadily, from each of `starts`. The last rate goes on."""

    starts: tuple[float, ...]
    rates: tuple[float, ...]
    _keywords = ("accrual",)

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        if (given := options.get("accrual")) is None:
            return None
        periods = given if isinstance(given, Mapping) else dict(enumerate(as_list("accrual", given)))
        rates = {
            _from_zero("A month in accrual", start, _MOST_MONTHS): _from_zero(
                "accrual (patients a month)", rate, MAX_PATIENTS
            )
            for start, rate in periods.items()
        }
        if 0 not in rates or not rates[max(rates)]:
            raise InputError(
                "accrual must start at month 0 and end with a rate above 0. Give patients a month, such as "
                "40, a list with a rate for each month, or {0: 10, 6: 40} for 40 once 6 months have passed."
            )
        return cls(*zip(*sorted(rates.items()), strict=True))

    @property
    def _at_starts(self) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(self.starts) * self.rates[:-1]))

    def _month_of(self, patients: np.ndarray) -> np.ndarray:
        """When this many have been enrolled."""
        period = np.searchsorted(self._at_starts, patients, side="left") - 1
        return np.take(self.starts, period) + (patients - self._at_starts[period]) / np.take(
            self.rates, period
        )

    def _known_by(self, simulation: "Simulation", patients: np.ndarray) -> np.ndarray:
        """The month in which this many patients' windows have ended."""
        window = days_of(simulation.design.cells, simulation.scenarios.control.shape[-1]).max()
        return self._month_of(patients) + window / _DAYS_A_MONTH

    def _enrolled(self, simulation: "Simulation", analysed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        months = self._known_by(simulation, analysed)
        period = np.searchsorted(self.starts, months, side="right") - 1
        patients = self._at_starts[period] + (months - np.take(self.starts, period)) * np.take(
            self.rates, period
        )
        return np.minimum(np.floor(patients + 1e-6), sizes[:, None]).astype(np.int64)

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        # Elsewhere it changes no simulated trial.
        return (self.starts, self.rates) if design.interim and design.interim._blinded else ()

    def _finished(self, simulation: "Simulation", outcomes: "Outcomes") -> "Outcomes":
        interim, sizes = simulation.design.interim, outcomes.sizes
        looks = simulation.design.look_sizes(sizes)
        enrolled, months = self._enrolled(simulation, looks, sizes), self._known_by(simulation, looks)
        ends, extras, cautions = self._known_by(simulation, outcomes.stage_sizes), {}, outcomes.cautions
        if interim and interim._blinded:
            # Enrolment waits at the planned size for a look that comes later.
            pause = np.maximum(months[:, :1] - self._month_of(sizes[:, None]), 0)
            ends = ends + pause * (outcomes.stage_sizes > sizes[:, None])
            enrolled, months = (np.where([True, False], each, np.nan) for each in (enrolled, months))
        elif interim:
            outcomes = replace(outcomes, recruited=enrolled)
            extras["expected_overrun"] = outcomes.expected(outcomes.patients(enrolled - looks))
            if looks.shape[1] > 1 and np.all(enrolled[:, -2] == sizes):
                late = np.flatnonzero((enrolled == sizes[:, None]).all(0))[0] + 1
                sentence = (
                    f"Everyone is enrolled before look {late}, so a stop from then on saves no patients."
                )
                cautions += (sentence,)
        extras["expected_months"] = outcomes.expected(ends)
        extras["max_months"] = ends[None, None, None, :, -1]
        by_look = {**outcomes.by_look, "enrolled": enrolled, "month": months}
        return replace(outcomes, by_look=by_look, extras={**outcomes.extras, **extras}, cautions=cautions)

    def _words(self, design: "Design") -> Mapping[str, str]:
        changes = [
            f"{number(rate)} after {number(start)} month{'s' * (start != 1)}"
            for start, rate, before in zip(self.starts[1:], self.rates[1:], self.rates, strict=False)
            if rate != before
        ]
        sentence = f"Enrolment is assumed to run at {number(self.rates[0])} patients a month"
        sentence += f" at first, then {joined(changes)}." if changes else "."
        if design.interim:
            sentence += (
                " A look uses only patients whose follow-up has ended, and enrolment goes on meanwhile."
            )
            sentence += " The places of an arm that stops are not passed on." * (len(design.ratios) > 1)
        return {"Accrual": sentence}


def _from_zero(name: str, value: object, highest: float) -> float:
    return 0.0 if np.ndim(value) == 0 and value == 0 else number_between(name, value, 0, highest)  # type: ignore[arg-type]

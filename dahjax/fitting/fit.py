"""Fitting Divide & Conquer and the comparators by maximum likelihood."""

import enum
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import jax
import pandas as pd

from dahjax.data.pilot import checked_pilot
from dahjax.errors import InputError
from dahjax.fitting.cautions import cautions
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.parts.part_choice import (
    DIVIDE_AND_CONQUER,
    Part,
    checked_part,
    comparator_part,
    formulas_of,
    response_of,
)
from dahjax.fitting.parts.part_fit import PartFit, fit_part
from dahjax.fitting.parts.part_outcome import Outcome, min_stays
from dahjax.fitting.prediction.patient_models import Assembly
from dahjax.fitting.random_effects.clustering import Clustering
from dahjax.fitting.random_effects.estimation import with_random_effects
from dahjax.fitting.random_effects.variance_tables import cluster_cautions
from dahjax.limits import checked_window
from dahjax.runtime.compiling import default_device

Item = TypeVar("Item")
Result = TypeVar("Result")


class Default(enum.Enum):
    IF_RECORDED = "if the pilot has care_days"

    def __repr__(self) -> str:
        return f"<{self.value}>"


_PAPER_EXTENSION = Part("ZIPIG")


def fit(
    pilot: pd.DataFrame,
    *,
    window: int,
    min_stay: int | str = 0,
    death: str = "1",
    extension: Part = _PAPER_EXTENSION,
    care: Part | Default | None = Default.IF_RECORDED,
    protocol: Part | None = None,
    correlated: bool = False,
) -> Fit:
    """Fit the Divide & Conquer model to `pilot`, which has `died`, `initial_stay` and perhaps `care_days`.

    `death` is the formula of a logistic regression. The other parts are fitted to survivors: by default the
    paper's families without covariates, ZIPIG for the extension and ZABB for care. `care=None` leaves care
    out. `min_stay` is a number of days or the name of a column; shorter stays need a `protocol` part.

    Any formula may have a random term such as `(1 | hospital)`. Those of different formulas are independent
    unless `correlated`.
    """
    cohort = Cohort.checked(pilot, window, min_stay, allow_short_stays=protocol is not None)
    if care is Default.IF_RECORDED:
        care = Part("ZABB") if "care_days" in cohort.pilot else None
    optional = {"protocol": protocol, "extension": checked_part("extension", extension), "care": care}
    parts = {name: checked_part(name, part) for name, part in optional.items() if part is not None}
    return cohort.fit(DIVIDE_AND_CONQUER, {"death": Part("BI", mu=death)} | parts, correlated=correlated)


def fit_comparator(
    pilot: pd.DataFrame,
    model: str,
    *,
    window: int,
    min_stay: int | str = 0,
    death: str | None = None,
    mu: str | None = None,
    sigma: str | None = None,
    p_zero: str | None = None,
    correlated: bool = False,
) -> Fit:
    """Fit one of COMPARATORS, with a formula for any of its parameters.

    `pilot` needs only `dah`, and `died` for a flipped model. Only flipped models have a `death` formula.
    """
    name, code = comparator_part(model)
    parts = {name: Part(code, mu=mu, sigma=sigma, p_zero=p_zero)}
    if name == "away":
        parts = {"death": Part("BI", mu=death)} | parts
    elif death is not None:
        raise InputError(f"{model} has no death part: deaths are among its zeros. Give p_zero instead.")
    return Cohort.checked(pilot, window, min_stay).fit(model, parts, correlated=correlated)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Compiling and fitting both release the interpreter, so threads use the other cores."""
    device = default_device()

    def on_callers_device(item: Item) -> Result:
        with jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(on_callers_device, items))


@dataclass(frozen=True)
class Cohort:
    """A checked pilot with its endpoint."""

    pilot: pd.DataFrame
    window: int
    min_stay: int | str

    @classmethod
    def checked(
        cls, pilot: pd.DataFrame, window: int, min_stay: int | str, *, allow_short_stays: bool = False
    ) -> "Cohort":
        pilot = checked_pilot(pilot, window=window, min_stay=min_stay, allow_short_stays=allow_short_stays)
        window, longest = checked_window(window), min_stays(pilot, min_stay).max()
        if longest >= window:
            raise InputError(f"min_stay is {longest:g}. Give fewer days than the window of {window}.")
        return cls(pilot, window, min_stay if isinstance(min_stay, str) else int(min_stay))

    def outcome(self, part: str) -> Outcome:
        return Outcome.of(part, self.pilot, self.window, self.min_stay)

    def response(self, outcome: Outcome, code: str) -> Response:
        return response_of(outcome, code, int(min_stays(self.pilot, self.min_stay).max()))

    def fit(self, name: str, parts: Mapping[str, Part], *, correlated: bool = False) -> Fit:
        def fit_one(part: str) -> PartFit:
            outcome = self.outcome(part)
            response = self.response(outcome, parts[part].family)
            return fit_part(outcome, response, formulas_of(parts[part], response))

        without = dict(zip(parts, in_threads(fit_one, parts), strict=True))
        fitted, clustering = with_random_effects(without, self.outcome, in_threads, correlated=correlated)
        return self.result(name, fitted.values(), clustering)

    def result(self, name: str, fitted: Iterable[PartFit], clustering: Clustering | None = None) -> Fit:
        parts = {part.name: part for part in fitted}
        warnings = (*self.pilot.attrs.get("notes", ()), *cautions(parts), *cluster_cautions(clustering))
        columns = tuple(column for column in self.pilot.columns if isinstance(column, str))
        return Fit(
            name, warnings, Assembly(self.window, self.min_stay, parts, clustering), self.pilot, columns
        )

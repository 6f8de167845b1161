"""What a saved fit holds. Its formulas pass the same check as a user's, and nothing is run."""

from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, NonNegativeInt

from dahjax.data.follow_up import WEIGHT
from dahjax.distributions.families import family
from dahjax.fitting.optimiser.family_likelihoods import Days, Response
from dahjax.fitting.optimiser.protocol_likelihood import PROTOCOL_FAMILIES, ProtocolStay
from dahjax.fitting.parts.part_choice import DIVIDE_AND_CONQUER, comparator_part
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.parts.part_outcome import OUTCOME_COLUMNS
from dahjax.fitting.prediction.patient_models import Assembly
from dahjax.fitting.prediction.population import average_model, checked_patients
from dahjax.fitting.random_effects.clustering import Clustering, counting_variances
from dahjax.fitting.random_effects.quadrature import MOST_NODES_ON_AN_AXIS
from dahjax.fitting.random_effects.random_terms import group_of
from dahjax.fitting.random_effects.variances import Component
from dahjax.formulas.matrices import MAX_COLUMNS, Coding, Design
from dahjax.formulas.terms import MAX_LENGTH, Formula
from dahjax.limits import MAX_ROWS, MAX_WINDOW, whole_number

Day = Annotated[int, Field(ge=0, le=MAX_WINDOW)]
Estimate = Annotated[float | None, AfterValidator(lambda value: np.nan if value is None else value)]
Order = Annotated[int, Field(ge=1, le=MOST_NODES_ON_AN_AXIS)]
Source = Annotated[str, Field(max_length=MAX_LENGTH)]


class Saved(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Formula(Saved):
    terms: tuple[Annotated[tuple[Source, ...], Field(min_length=1)], ...]
    intercept: bool
    random: "_Formula | None"
    group: str | None

    def restored(self) -> Formula:
        return Formula(
            self.terms, self.intercept, self.random.restored() if self.random else None, self.group
        )


class _Coding(Saved):
    source: Source
    levels: tuple[str | int | float, ...] | None
    width: int = Field(ge=1, le=MAX_COLUMNS)
    state: dict[str, dict[str, Any]]


class SavedDesign(Saved):
    formula: _Formula
    codings: list[_Coding]
    names: list[str]

    def restored(self) -> Design:
        design = Design(self.formula.restored(), {each.source: Coding(**dict(each)) for each in self.codings})
        _require(set(design.codings) == set(design.formula.factors), "a factor has no coding")
        _require(design.names == self.names, "the coefficients' names do not match their formula")
        return design


class _Part(Saved):
    family: str
    days: Annotated[tuple[Day, ...], Field(min_length=1)] | None
    patients: int = Field(ge=0)
    log_likelihood: float
    parameters: dict[str, SavedDesign]
    estimates: list[float]
    covariance: list[list[float]]
    notes: tuple[Literal["", "aliased", "boundary", "separation", "unidentified"], ...]
    several_maxima: bool

    def _response(self, name: str) -> Response:
        if name != "protocol":
            _require(name != "death" or self.family == "BI", "death is not a logistic regression")
            return Days(family(self.family), is_death=name == "death")
        days = tuple(sorted(set(self.days or ())))
        _require(self.family in PROTOCOL_FAMILIES and days == self.days, "the protocol part is not one")
        return ProtocolStay(self.family, days)

    def restored(self, name: str) -> PartFit:
        response = self._response(name)
        # The order in the file is that of the estimates.
        _require(tuple(self.parameters) == response.parameters, f"{name} has the wrong parameters or order")
        designs = {parameter: design.restored() for parameter, design in self.parameters.items()}
        size = sum(len(design.names) for design in designs.values())
        lengths = {len(each) for each in (self.estimates, self.notes, self.covariance, *self.covariance)}
        _require(lengths == {size}, f"{name} has the wrong number of estimates")
        estimates, covariance = np.array(self.estimates), np.array(self.covariance).reshape(size, size)
        _require(bool((np.diag(covariance) >= 0).all()), f"{name} has a negative variance")
        fitted = (response, designs, estimates, covariance, self.notes, self.several_maxima)
        return PartFit(name, "converged", self.log_likelihood, self.patients, *fitted)


class _Clustering(Saved):
    designs: dict[str, dict[str, SavedDesign]]
    group: str
    labels: tuple[str | int | float, ...]
    correlated: bool
    factor: list[list[float]]
    components: list[tuple[NonNegativeInt, NonNegativeInt, Estimate, Estimate, Estimate, Estimate, str]]
    modes: list[list[float]]
    mode_errors: list[list[float]]
    directions: list[list[float]]
    pmf_orders: tuple[Order, ...]
    fitting_orders: Annotated[tuple[Order, ...], Field(min_length=1)]
    gain: float
    integration_error: Estimate

    def restored(self, parts: dict[str, PartFit]) -> Clustering:
        designs = {
            part: {name: each.restored() for name, each in own.items()} for part, own in self.designs.items()
        }
        in_formulas = [
            (name, parameter, design.formula.random, design.formula.group)
            for name, part in parts.items()
            for parameter, design in part._designs.items()
            if design.formula.random
        ]
        in_file = [
            (name, parameter, design.formula, self.group)
            for name, own in designs.items()
            for parameter, design in own.items()
        ]
        _require(bool(in_file) and in_file == in_formulas, "its random effects do not match its formulas")
        effects = sum(len(design.names) for own in designs.values() for design in own.values())
        estimates, by_cluster = (
            sum(len(parts[name]._estimates) for name in designs),
            (len(self.labels), effects),
        )
        shapes = {"factor": (effects, effects), "modes": by_cluster, "mode_errors": by_cluster}
        shapes["directions"] = (len(self.directions), estimates + effects**2)
        fields: dict[str, Any] = dict(self) | {"designs": designs}
        fields |= {name: np.array(fields[name], float).reshape(shape) for name, shape in shapes.items()}
        in_range = all(max(each[:2]) < effects for each in self.components)
        _require(len(self.pmf_orders) == effects and in_range, "it has the wrong number of random effects")
        fields["components"] = tuple(map(Component._make, self.components))
        return Clustering(**fields)


class SavedFit(Saved):
    format: str
    version: int
    dahjax: str
    model: str
    window: Annotated[Day, Field(ge=1)]
    min_stay: Day | str
    warnings: tuple[str, ...]
    parts: dict[str, _Part]
    columns: tuple[str, ...]
    covariates: dict[str, list[str | int | float]]
    counts: list[Annotated[int, Field(ge=1)]]
    selection: list[dict[str, str | bool | int | float | None]] | None
    random_effects: _Clustering | None = None
    weights: list[Annotated[float, Field(gt=0)]] | None = None  # what the counts stand for, with the lost

    def restored(self) -> tuple[Assembly, pd.DataFrame]:
        """The fitted parts, and the covariates of the patients."""
        if self.model == DIVIDE_AND_CONQUER:
            needed, optional = {"death", "extension"}, {"care", "protocol"}
        else:
            days = comparator_part(self.model)[0]
            needed, optional = {days, "death"} if days == "away" else {days}, set()
        _require(set(self.parts) - optional == needed, f"its parts are not those of {self.model}")
        _require(set(self.covariates).isdisjoint(OUTCOME_COLUMNS), "it has outcomes among its covariates")
        whole_number("its number of patients", sum(self.counts), 1, MAX_ROWS)
        parts = {name: part.restored(name) for name, part in self.parts.items()}
        _require(
            bool(group_of(parts.values())) == bool(self.random_effects), "random effects are missing or stray"
        )
        clustering = self.random_effects.restored(parts) if self.random_effects else None
        assembly = Assembly(self.window, self.min_stay, counting_variances(parts, clustering), clustering)
        distinct = pd.DataFrame(self.covariates, index=range(len(self.counts)))
        if self.weights is not None:
            _require(len(self.weights) == len(self.counts), "its weights do not match its patients")
            distinct[WEIGHT] = np.divide(self.weights, self.counts)
        checked_patients(distinct, assembly.recorded)
        average_model(assembly, distinct)  # Whatever else is inconsistent fails here, not in a later result.
        return assembly, distinct.iloc[np.repeat(distinct.index, self.counts)].reset_index(drop=True)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)

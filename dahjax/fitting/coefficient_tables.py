"""A fit laid out like the paper's Table 2, and the sentences that warn of what its numbers would hide."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dahjax.data.findings import counted
from dahjax.fitting.parts.part_fit import ALIASED, BOUNDARY, SEPARATION, UNIDENTIFIED, PartFit, labels_of
from dahjax.runtime.printing import Grid, Printable, number, p_text

Block = str | pd.DataFrame | Grid
_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}
_EXPLANATIONS = {
    BOUNDARY: "at a boundary: the likelihood rises all the way to the edge of the parameter's range",
    SEPARATION: "infinite through separation: the covariates predict some patients' outcomes perfectly",
    UNIDENTIFIED: "not determined by the data: other values fit as well",
    ALIASED: "aliased: constant, or a combination of earlier columns, in this part's patients, so taken as 0",
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Printable):
    """A fit's printout with intervals. `table` has its coefficients, with the intervals at `level`."""

    table: pd.DataFrame
    level: float
    _shown: list[Block]

    def _blocks(self) -> list[Block]:
        return self._shown


def coefficient_blocks(parts: Mapping[str, PartFit], table: pd.DataFrame, level: float | None) -> list[Block]:
    """A row for each term and a column for each parameter, with intervals if they have a `level`."""
    keys = [(name, parameter) for name, part in parts.items() for parameter in part._designs]
    headings = [
        [name, parts[name].family, parameter, f"({parts[name]._response.link(parameter)})"]
        for name, parameter in keys
    ]
    cells = {(row.term, row.part, row.parameter): _cell(row, level) for row in table.itertuples()}
    terms = sorted(dict.fromkeys(table["term"]), key=lambda term: ":" in term)
    rows = [[[term], *(cells.get((term, *key), []) for key in keys)] for term in terms]
    interval = "" if level is None else f"[{100 * level:g}% interval], "
    legend = f"Each cell: estimate, (standard error), {interval}p-value. * p < 0.05, ** < 0.01, *** < 0.001."
    return [Grid([["part", "family", "parameter", "link"], *headings], rows), legend]


def _cell(row: Any, level: float | None) -> list[str]:
    if row.note == ALIASED:
        return [ALIASED]
    if row.note or np.isnan(row.p_value):
        return [number(row.estimate), row.note]
    stars = next((mark for below, mark in _STARS.items() if row.p_value < below), "")
    interval = [] if level is None else [f"[{number(row.lower)}, {number(row.upper)}]"]
    return [number(row.estimate), f"({number(row.std_error)})", *interval, p_text(row.p_value) + stars]


def part_table(parts: Mapping[str, PartFit]) -> pd.DataFrame:
    rows = [
        [name, part.family, part.patients, part.n_parameters, part.log_likelihood, part.gaic(), part.status]
        for name, part in parts.items()
    ]
    return pd.DataFrame(
        rows, columns=["part", "family", "patients", "n_parameters", "log_likelihood", "aic", "status"]
    )


def cautions(parts: Mapping[str, PartFit]) -> Iterator[str]:
    if "extension" in parts and "care" not in parts:
        yield "There is no care part, so the endpoint covers the initial stay only."
    for part in parts.values():
        if not part.converged:
            yield (
                f"The {part.name} part did not converge ({part.status}) on "
                f"{counted(part.patients, 'patient')}. Try fewer terms or a simpler family."
            )
            continue
        if part.several_maxima:
            yield (
                f"The likelihood of the {part.name} part has several maxima. This is the highest found, but "
                "the data support other estimates nearly as well. Try fewer terms."
            )
        for note, explanation in _EXPLANATIONS.items():
            noted = [label for label, each in zip(labels_of(part), part._notes, strict=True) if each == note]
            if noted:
                names = ", ".join(f"{parameter} ({term})" for parameter, term in noted)
                verb = "is" if len(noted) == 1 else "are"
                yield f"In the {part.name} part, {names} {verb} {explanation}. No p-value is given."

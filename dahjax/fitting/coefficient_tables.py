"""A fit laid out like the paper's Table 2."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dahjax.fitting.parts.part_fit import ALIASED, PartFit
from dahjax.runtime.printing import Grid, Printable, number, p_text

_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Printable):
    """A fit's printout with intervals. `table` has its coefficients, with the intervals at `level`."""

    table: pd.DataFrame
    level: float
    _shown: list[Any]

    def _blocks(self) -> list[Any]:
        return self._shown


def coefficient_blocks(parts: Mapping[str, PartFit], table: pd.DataFrame, level: float | None) -> list[Any]:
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

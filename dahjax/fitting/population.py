"""The patients whom a fitted model averages over, and their exact pmfs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from dahjax.errors import InputError, suggest
from dahjax.fitting.assembly import Assembly, patterns
from dahjax.fitting.design import require_columns
from dahjax.fitting.outcomes import LINK_COLUMNS, OUTCOME_COLUMNS
from dahjax.models.base import Model
from dahjax.models.mixture import Mixture

_PATIENTS_AT_ONCE = 4096


def with_fixed(table: pd.DataFrame, fixed: Mapping[str, Any], known: Sequence[str]) -> pd.DataFrame:
    """`table` with each of the `fixed` covariates, which must be `known`, the same for everyone."""
    table = table.copy(deep=False)
    for name, value in fixed.items():
        require_covariate(name, known)
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise InputError(f"{name} is fixed at {value!r}. Give one number or label.")
        table[name] = value
    return table


def require_covariate(name: str, known: Sequence[str]) -> None:
    covariates = [column for column in known if column not in OUTCOME_COLUMNS + LINK_COLUMNS]
    if name not in covariates:
        remedy = suggest(name, covariates) if covariates else "It has none."
        raise InputError(f"{name!r} is not a covariate of the pilot. {remedy}")


def checked_patients(table: Any, columns: Sequence[str]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise InputError("The patients must be a DataFrame with at least one row, and a column a covariate.")
    require_columns(table, columns)
    return table


def average_model(assembly: Assembly, table: pd.DataFrame) -> Model:
    """The model of a patient drawn at random from `table`."""
    distinct, inverse = patterns(table, assembly.covariates)
    components = assembly.model(distinct)
    return Mixture(components, np.bincount(inverse) / len(table)) if assembly.covariates else components


def equal_chunks(rows: int) -> Iterator[np.ndarray]:
    """Positions in chunks of one size, so that one program serves all. The last repeats the final row."""
    size = min(rows, _PATIENTS_AT_ONCE)
    return (np.minimum(np.arange(first, first + size), rows - 1) for first in range(0, rows, size))


def pmfs_of(assembly: Assembly, table: pd.DataFrame) -> np.ndarray:
    """(rows of `table`, window + 1): each patient's pmf."""
    distinct, inverse = patterns(table, assembly.covariates)
    pmfs = np.empty((len(distinct), assembly.window + 1))
    with jax.enable_x64():
        for chunk in equal_chunks(len(distinct)):
            pmfs[chunk] = assembly.model(distinct.iloc[chunk]).pmf()
    return pmfs[inverse]


def median_of(pmfs: np.ndarray) -> np.ndarray:
    return np.argmax(np.cumsum(pmfs, axis=-1) >= 0.5 - 1e-12, axis=-1)

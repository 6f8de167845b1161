"""The patients whom a fitted model averages over, and their exact pmfs."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from dahjax.data.follow_up import weights_of
from dahjax.errors import InputError, suggest
from dahjax.fitting.parts.part_outcome import LINK_COLUMNS, OUTCOME_COLUMNS
from dahjax.fitting.prediction.patient_models import Assembly, patterns, with_values
from dahjax.formulas.matrices import label_of, ranked_labels, require_columns
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.models.mixture import Mixture, Population

_CHUNKS = (1, 8, 64, 512)  # Kinds of patient: few sizes, so that few programs serve every pilot.
_PMFS_AT_ONCE = 4096
_MAX_STRATA = 500


def with_fixed(table: pd.DataFrame, fixed: Mapping[str, object], known: Sequence[str]) -> pd.DataFrame:
    """`table` with each of the `fixed` covariates, which must be `known`, the same for everyone."""
    for name, value in fixed.items():
        require_covariate(name, known)
        if not pd.api.types.is_scalar(value) or pd.isna([value])[0]:
            raise InputError(f"{name} is fixed at {value!r}. Give one number or label.")
    return with_values(table, fixed)


def require_covariate(name: str, known: Sequence[str]) -> None:
    covariates = [column for column in known if column not in OUTCOME_COLUMNS + LINK_COLUMNS]
    if name not in covariates:
        remedy = suggest(name, covariates) if covariates else "It has none."
        raise InputError(f"{name!r} is not a covariate of the pilot. {remedy}")


def checked_patients(table: object, columns: Sequence[str]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise InputError("The patients must be a DataFrame with at least one row, and a column a covariate.")
    require_columns(table, columns)
    return table


def average_model(assembly: Assembly, table: pd.DataFrame) -> Model:
    """The model of a patient drawn at random from `table`."""
    distinct, inverse = patterns(table, assembly.inputs(table))
    members, weights = assembly.over_effects(distinct)
    components, counts = assembly.model(members), np.bincount(inverse, weights_of(table))
    if not assembly.recorded:
        return components
    mixture = Mixture(components, np.outer(counts / counts.sum(), weights).ravel())
    at_modes = len(assembly.inputs(table)) > len(assembly.covariates)
    mixture._set(
        "_population",
        Population(
            table, inverse, tuple(assembly.recorded if at_modes else assembly.covariates), estimated=True
        ),
    )
    return mixture


def strata_of(table: pd.DataFrame, by: str, fixed: Mapping[str, object]) -> dict[str | float, np.ndarray]:
    """The positions of the patients who have each value of `by`."""
    if by in fixed:
        raise InputError(f"{by} is fixed at one value, so it cannot also define strata. Choose one.")
    if by not in table:
        raise InputError(
            f"A saved fit keeps only its formulas' covariates, and not {by}. Fit the pilot again."
        )
    require_columns(table, [by])
    positions, labels = ranked_labels(table[by])
    if len(labels) > _MAX_STRATA:
        raise InputError(
            f"{by} has {len(labels):,} values, above the limit of {_MAX_STRATA} strata. Group them."
        )
    return {label_of(label): np.flatnonzero(positions == rank) for rank, label in enumerate(labels)}


def equal_chunks(rows: int, size: int) -> Iterator[np.ndarray]:
    """Positions in chunks of one size, so that one program serves all. The last repeats the final row."""
    return (np.minimum(np.arange(first, first + size), rows - 1) for first in range(0, rows, size))


def pmfs_of(assembly: Assembly, table: pd.DataFrame) -> np.ndarray:
    """(rows of `table`, window + 1): each patient's pmf."""
    return from_pmfs(assembly, table, lambda pmfs: pmfs)


def from_pmfs(
    assembly: Assembly, table: pd.DataFrame, measure: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A row of `measure` for each patient's pmf. Only a chunk of the pmfs is held at once."""
    distinct, inverse = patterns(table, assembly.inputs(table))
    nodes = len(assembly.over_effects(distinct.iloc[:1])[1])
    size = next((size for size in _CHUNKS if size >= len(distinct)), _CHUNKS[-1])
    measures = []
    with jax.enable_x64():
        for chunk in equal_chunks(len(distinct), min(size, max(_PMFS_AT_ONCE // nodes, 1))):
            members, weights = assembly.over_effects(distinct.iloc[chunk], together=False)
            found = np.asarray(in_float64(assembly.model(members)).pmf()).reshape(
                -1, nodes, assembly.window + 1
            )
            measures.append(measure(np.broadcast_to(weights @ found, (len(chunk), assembly.window + 1))))
    return np.concatenate(measures)[inverse]


def quantiles_of(pmfs: np.ndarray, level: float) -> np.ndarray:
    return np.argmax(np.cumsum(pmfs, axis=-1) >= level - 1e-12, axis=-1)

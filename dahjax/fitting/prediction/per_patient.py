"""What a fit predicts for each patient in a table, and patients simulated from it."""

import jax
import numpy as np
import pandas as pd

from dahjax.errors import InputError, suggest
from dahjax.fitting.parts.part_outcome import min_stays
from dahjax.fitting.prediction.patient_models import Assembly, patterns
from dahjax.fitting.prediction.population import equal_chunks, from_pmfs, pmfs_of, quantiles_of
from dahjax.formulas.matrices import require_columns
from dahjax.models.base import Model, Patients
from dahjax.runtime.compiling import cached_jit
from dahjax.runtime.memory import require_memory

_KINDS = ("summary", "pmf", "parameters")
_QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
_DRAWN_AT_ONCE = 2048


def predict(assembly: Assembly, table: pd.DataFrame, kind: str) -> pd.DataFrame:
    if kind not in _KINDS:
        raise InputError(f"There is no kind of prediction {kind!r}. {suggest(kind, _KINDS)}")
    table = assembly.within_clusters(table, table.columns)
    if kind == "parameters":
        return pd.DataFrame(_parameters(assembly, table), index=table.index)
    if kind == "pmf":
        require_memory("These pmfs", 16 * len(table) * (assembly.window + 1), "Give fewer at a time.")
        return pd.DataFrame(pmfs_of(assembly, table), table.index, copy=False).rename_axis(columns="dah")
    columns = ["mean", *_QUARTILES, "p_zero_days"]
    summary = pd.DataFrame(from_pmfs(assembly, table, _summary), table.index, columns)
    return summary.astype(dict.fromkeys(_QUARTILES, np.int64))


def _summary(pmfs: np.ndarray) -> np.ndarray:
    quartiles = [quantiles_of(pmfs, level) for level in _QUARTILES.values()]
    return np.column_stack([pmfs @ np.arange(pmfs.shape[1]), *quartiles, pmfs[:, 0]])


def _parameters(assembly: Assembly, table: pd.DataFrame) -> dict[str, np.ndarray]:
    if assembly.clustering and assembly.clustering.group not in table:
        table = assembly.clustering.at_zero(table)
    distinct, row = patterns(table, assembly.inputs(table))
    columns = {}
    for name, etas in assembly.etas(distinct).items():
        if name == "care" and assembly.extensions is not None:
            shape, extension = (len(distinct), len(assembly.extensions)), _extensions(assembly, table)
            at = (row, np.clip(extension, 0, shape[1] - 1))
            etas = {parameter: np.broadcast_to(eta, shape)[at] for parameter, eta in etas.items()}
        else:
            etas = {parameter: np.broadcast_to(eta, len(distinct))[row] for parameter, eta in etas.items()}
        for parameter, values in assembly.parts[name]._response.natural(etas).items():
            columns[parameter if name == "death" else f"{name}.{parameter}"] = values
    return columns


def _extensions(assembly: Assembly, table: pd.DataFrame) -> np.ndarray:
    if "initial_stay" not in table:
        raise InputError("Care depends on the stay in this fit. Give the patients a column initial_stay.")
    require_columns(table, ["initial_stay"])
    stay = table["initial_stay"]
    if not pd.api.types.is_numeric_dtype(stay) or ((stay % 1 != 0) | (stay < 0)).any():
        raise InputError("The patients' initial_stay must be whole days, 0 or more. Correct or round it.")
    return (stay.to_numpy() - min_stays(table, assembly.min_stay)).astype(int)


@cached_jit()
def _draw(model: Model, seed: np.int64, chunk: np.int64) -> Patients:
    return model.sample(jax.random.fold_in(jax.random.key(seed), chunk), _DRAWN_AT_ONCE)


def draw_outcomes(assembly: Assembly, table: pd.DataFrame, seed: int) -> dict[str, np.ndarray]:
    """An outcome for each row of `table`, in the columns that the model describes."""
    with jax.enable_x64():
        chunks = [
            jax.device_get(_draw(assembly.model(table.iloc[rows]), np.int64(seed), np.int64(number)))
            for number, rows in enumerate(equal_chunks(len(table), _DRAWN_AT_ONCE))
        ]
    parts = assembly.parts
    described = ("death" in parts, "extension" in parts, "care" in parts, True)
    columns = zip(Patients._fields, zip(*chunks, strict=True), described, strict=True)
    return {name: np.concatenate(drawn)[: len(table)].astype(np.int64) for name, drawn, on in columns if on}

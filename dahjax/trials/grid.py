"""Power over effects, control arms, significance levels and sizes at once."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from dahjax.controls.tabulated import as_arm
from dahjax.effects.changes import PARTS
from dahjax.effects.effect import (
    checked_targets,
    effects_or_none,
    one_of,
    require_parameter,
    treated_arms,
    why_unreached,
)
from dahjax.effects.solver import table_cells
from dahjax.errors import InputError, OutOfReach
from dahjax.limits import MAX_GRID_CELLS, MAX_SCENARIOS, as_list, number_between
from dahjax.models.base import Model
from dahjax.models.batching import in_float64, map_members
from dahjax.models.strata import strata_of
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.design.categories import categories, checked_categories
from dahjax.trials.design.design import checked_alpha
from dahjax.trials.power import described
from dahjax.trials.sample_size import interpolated_size
from dahjax.trials.scenarios import Scenarios
from dahjax.trials.simulation import GridOptions, Simulation, checked_options, checked_sizes

_RESULTS = ["power", "power_se", "type1_error", "type1_error_se", "expected_n", "failed_trials"]


@cached_jit(static=("parameter", "cells"))
def _shifted(model: Model, parameter: str, coefficients: jax.Array, cells: str) -> jax.Array:
    return map_members(
        lambda c: categories(model.shift({parameter: c}), cells), coefficients, table_cells(model)
    )


def _treated_tables(control: Model, parameter: str, coefficients: np.ndarray, cells: str) -> np.ndarray:
    if parameter in PARTS:
        return np.stack(
            [
                checked_categories("treated", arm, cells)
                for arm in treated_arms(control, parameter, coefficients)
            ]
        )
    with jax.enable_x64():
        tables = [
            _shifted(in_float64(model), parameter, coefficients, cells) for model in strata_of(control)[0]
        ]
    return np.stack(tables, axis=1)


def _checked_vary(control: Model, vary: Mapping[str, Any] | None) -> dict[str, list[float]]:
    if not isinstance(vary, Mapping | None):
        raise InputError(f"vary is {vary!r}. Give values by parameter, such as {{'p_death': [0.01, 0.05]}}.")
    return {
        control._known(name): [number_between(name, v, -math.inf, math.inf) for v in as_list(name, values)]
        for name, values in (vary or {}).items()
    }


def _coefficients(controls: list[Model], parameter: str, measure: str, values: list[float]) -> np.ndarray:
    """(control arm, effect), with NaN for a target that a control arm cannot reach."""
    if measure == "coefficient":
        return np.tile(values, (len(controls), 1))
    effects = [effects_or_none(control, parameter, measure, values) for control in controls]
    return np.array([[effect.coefficient if effect else np.nan for effect in row] for row in effects])


def power_grid(
    control: Model,
    parameter: str,
    *,
    n: int | Iterable[int],
    coefficient: float | Iterable[float] | None = None,
    median_difference: float | Iterable[float] | None = None,
    mean_difference: float | Iterable[float] | None = None,
    win_probability: float | Iterable[float] | None = None,
    vary: Mapping[str, Iterable[float]] | None = None,
    alpha: float | Iterable[float] = 0.05,
    **options: Unpack[GridOptions],
) -> pd.DataFrame:
    """A row of `power` for every crossing of the control's parameters in `vary`, effects, `alpha` and `n`.

    The effects are shifts of `parameter`: coefficients, or targets that are calibrated for each control arm.
    A target that one cannot reach has empty rows and a warning. All scenarios share their random numbers.
    """
    design, run = checked_options(options)
    if design.interim and design.interim._blinded:
        raise InputError("Re-estimation plans for one effect, so it has no grid. Call power for each effect.")
    measure, given = one_of(
        coefficient=coefficient,
        median_difference=median_difference,
        mean_difference=mean_difference,
        win_probability=win_probability,
    )
    control = as_arm(control)
    require_parameter(control, parameter)
    if measure == "coefficient":
        values = [number_between(measure, value, -100, 100) for value in as_list(measure, given)]
    else:
        values = checked_targets(measure, given)
    varied, sizes = _checked_vary(control, vary), checked_sizes(design, n)
    alphas = [checked_alpha(level) for level in as_list("alpha", alpha)]
    count = math.prod(map(len, varied.values())) * len(values)
    if count > MAX_SCENARIOS or count * len(alphas) * len(sizes) > MAX_GRID_CELLS:
        raise InputError(
            f"The grid has {count:,} scenarios and {count * len(alphas) * len(sizes):,} cells. "
            f"Give at most {MAX_SCENARIOS:,} and {MAX_GRID_CELLS:,}, or split it."
        )

    controls = [
        control.replace(dict(zip(varied, row, strict=True))) for row in itertools.product(*varied.values())
    ]
    coefficients = _coefficients(controls, parameter, measure, values)
    unreached, warnings = np.isnan(coefficients), []
    if unreached.any():
        arm, effect = np.argwhere(unreached)[0]
        reason = why_unreached(controls[arm], parameter, measure, values[effect])
        if unreached.all():
            raise OutOfReach(reason)
        warnings.append(f"{unreached.sum():,} of {count:,} scenarios have no result. In the first: {reason}")
    control_tables = np.stack([checked_categories("control", arm, design.cells) for arm in controls])
    pairs = zip(controls, np.nan_to_num(coefficients), strict=True)
    treated_tables = np.stack([_treated_tables(arm, parameter, row, design.cells) for arm, row in pairs])
    if not np.isfinite(treated_tables).all():
        raise InputError(
            f"Some coefficient takes {parameter} beyond what can be computed. Give smaller ones."
        )

    def models() -> list[tuple[Model, list[Model]]]:
        rows = zip(controls, np.nan_to_num(coefficients), strict=True)
        return [(arm, treated_arms(arm, parameter, row)) for arm, row in rows]

    scenarios = Scenarios.of_tables(design, control_tables, treated_tables, strata_of(control)[1], models)
    outcomes = Simulation.start(design, scenarios, run, sizes, alphas).outcomes(sizes, alphas)

    results = outcomes.table(staged=design.interim is not None)
    table = pd.MultiIndex.from_product([*varied.values(), values, alphas, sizes]).to_frame(index=False)
    table.columns = [*varied, measure, "alpha", "n"]
    by_row = np.repeat(coefficients.ravel(), len(alphas) * len(sizes))
    if measure != "coefficient":
        table.insert(len(varied) + 1, "coefficient", by_row)
    table = table.join(results.drop(columns="n"))
    table.loc[np.isnan(by_row), table.columns.intersection(["power", "power_se", "expected_n"])] = np.nan
    warnings += outcomes.warnings(design.test.name, alphas)
    return described(table, run, axes=(measure, *varied), parameter=parameter, warnings=tuple(warnings))


def sizes_needed(grid: pd.DataFrame, *, power: float = 0.9) -> pd.DataFrame:
    """For each scenario and alpha of a `power_grid`, the `n` at which power reaches `power`.

    It is interpolated between the grid's sizes, with the probit of power linear in √n. Where they do not
    bracket it, `n` is missing and `status` says "below the grid", "above the grid" or "no result".
    """
    target = number_between("power", power, 0, 1)
    if not isinstance(grid, pd.DataFrame) or not {"n", "power", "alpha"} <= set(grid.columns):
        raise InputError("grid must have the columns n, power and alpha. Give what power_grid returns.")
    keys, rows = [name for name in grid.columns if name not in ("n", *_RESULTS)], []
    for key, group in grid.groupby(keys, sort=False, dropna=False):
        sizes, powers = group.sort_values("n")[["n", "power"]].to_numpy(float).T
        n, best = interpolated_size(sizes, powers, target), group["power"].max()
        outside = "no result" if np.isnan(best) else "below the grid" if best >= target else "above the grid"
        rows.append((*key, n, outside if np.isnan(n) else "ok"))
    table = pd.DataFrame(rows, columns=[*keys, "n", "status"])
    table.attrs = grid.attrs | {"power": target}
    return table

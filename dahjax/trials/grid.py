"""Power over effects, control arms, significance levels and sizes at once."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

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
from dahjax.errors import InputError, OutOfReach, suggest
from dahjax.limits import (
    MAX_GRID_CELLS,
    MAX_GRID_CHANCES,
    MAX_PATIENTS,
    MAX_SCENARIOS,
    as_list,
    number_between,
    whole_number,
)
from dahjax.models.base import Model
from dahjax.models.batching import in_float64, map_members
from dahjax.models.strata import strata_of
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.design.categories import categories, checked_categories
from dahjax.trials.design.clusters import Clusters
from dahjax.trials.design.design import Design, checked_alpha
from dahjax.trials.engine.runner import Run
from dahjax.trials.power import described
from dahjax.trials.rates import Outcomes
from dahjax.trials.sample_size import interpolated_size
from dahjax.trials.scenarios import Scenarios
from dahjax.trials.simulation import GridOptions, Simulation, checked_options, checked_sizes

_RESULTS = ("power", "type1_error", "expected_", "max_months", "failed_trials")
_OF_CLUSTERS = ("clusters.size", "clusters.icc", "clusters.autocorrelation", "clusters.size_cv")


@cached_jit(static=("parameter", "cells"))
def _shifted(model: Model, parameter: str, coefficients: ArrayLike, cells: str) -> jax.Array:
    return map_members(
        lambda c: categories(model.shift({parameter: c}), cells),
        jnp.asarray(coefficients),
        table_cells(model),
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
        if not str(name).startswith("clusters.")
    }


def _varied_clusters(design: Design, vary: Mapping[str, Any] | None) -> dict[str, list[float]]:
    given = {name: values for name, values in (vary or {}).items() if str(name).startswith("clusters.")}
    for name in given:
        if name not in _OF_CLUSTERS:
            raise InputError(f"A grid cannot vary {name!r}. {suggest(name, _OF_CLUSTERS)}")
        if design.keywords.get("clusters") is None:
            raise InputError(
                f"vary names {name!r}, but the trial has no clusters. Describe them in clusters."
            )
    return {name: as_list(name, values) for name, values in given.items()}


def _crossed_designs(design: Design, varied: Mapping[str, list[float]]) -> list[Design]:
    if not isinstance(clusters := design.keywords.get("clusters"), Clusters):
        return [design]
    names = [name.removeprefix("clusters.") for name in varied]
    changes: list[dict[str, Any]] = [
        dict(zip(names, row, strict=True)) for row in itertools.product(*varied.values())
    ]
    return [Design.checked(**{**design.keywords, "clusters": replace(clusters, **each)}) for each in changes]


def _sizes_for_all(designs: list[Design], n: object) -> np.ndarray:
    step = math.lcm(*(design.step for design in designs))
    for given in as_list("n", n) if step > min(design.step for design in designs) else ():
        if (size := whole_number("n", given, 2, MAX_PATIENTS)) % step:
            nearest = " or ".join(f"{near:,}" for near in (size - size % step, size + -size % step) if near)
            raise InputError(
                f"n is {size:,}, which does not divide into whole sets of clusters of every size in vary. "
                f"Give multiples of {step:,}, such as {nearest}."
            )
    return [checked_sizes(design, n) for design in designs][-1]


def _outcomes(
    designs: list[Design], scenarios: Scenarios, run: Run, sizes: np.ndarray, alphas: list[float]
) -> Outcomes:
    """Each design's control arms in turn. The designs differ only in their clusters."""
    others = [scenarios.fingerprint(design) for design in designs[1:]]
    simulation = Simulation.start(designs[0], scenarios, run, sizes, alphas, *others)
    if not others:
        return simulation.outcomes(sizes, alphas)
    found = [replace(simulation, design=design).outcomes(sizes, alphas) for design in designs]
    tallies = np.concatenate([each.tallies for each in found])
    counts = np.concatenate([each.extras["clusters"] for each in found]).repeat(
        len(scenarios.treated), axis=0
    )
    cautions = tuple(dict.fromkeys(caution for each in found for caution in each.cautions))
    return replace(
        found[0], tallies=tallies, ignoring_futility=tallies, extras={"clusters": counts}, cautions=cautions
    )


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
    With `clusters`, `vary` also takes "clusters.size", "clusters.icc", "clusters.autocorrelation" and
    "clusters.size_cv".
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
    varied, of_clusters = _checked_vary(control, vary), _varied_clusters(design, vary)
    axes, n = of_clusters | varied, as_list("n", n)
    alphas = [checked_alpha(level) for level in as_list("alpha", alpha)]
    count = math.prod(map(len, axes.values())) * len(values)
    if count > MAX_SCENARIOS or count * len(alphas) * len(n) > MAX_GRID_CELLS:
        raise InputError(
            f"The grid has {count:,} scenarios and {count * len(alphas) * len(n):,} cells. "
            f"Give at most {MAX_SCENARIOS:,} and {MAX_GRID_CELLS:,}, or split it."
        )
    outcomes_each = checked_categories("control", control, design.cells).size
    if count * outcomes_each > MAX_GRID_CHANCES:
        raise InputError(
            f"The grid has {count:,} scenarios of {outcomes_each:,} possible outcomes each. "
            f"Give at most {MAX_GRID_CHANCES // outcomes_each:,} scenarios, or split it."
        )

    designs = _crossed_designs(design, of_clusters)
    sizes = _sizes_for_all(designs, n)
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
        missing = unreached.sum() * len(designs)
        warnings.append(f"{missing:,} of {count:,} scenarios have no result. In the first: {reason}")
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
    outcomes = _outcomes(designs, scenarios, run, sizes, alphas)

    results = outcomes.table(staged=design.interim is not None)
    table = pd.MultiIndex.from_product([*axes.values(), values, alphas, sizes]).to_frame(index=False)
    table.columns = [*axes, measure, "alpha", "n"]
    by_row = np.repeat(np.tile(coefficients.ravel(), len(designs)), len(alphas) * len(sizes))
    if measure != "coefficient":
        table.insert(len(axes) + 1, "coefficient", by_row)
    table = table.join(results.drop(columns="n"))
    table.loc[np.isnan(by_row), table.columns.str.startswith(("power", "expected_"))] = np.nan
    warnings += outcomes.warnings(design.test.name, alphas)
    table = described(table, run, axes=(measure, *axes), parameter=parameter, warnings=tuple(warnings))
    if "clusters" in table:
        table.attrs["clusters_a_set"] = int(designs[0].step * table["clusters"][0] // sizes[0])
    return table


def sizes_needed(grid: pd.DataFrame, *, power: float = 0.9) -> pd.DataFrame:
    """For each scenario and alpha of a `power_grid`, the `n` at which power reaches `power`.

    It is interpolated between the grid's sizes, with the probit of power linear in √n. Where they do not
    bracket it, `n` is missing and `status` says "below the grid", "above the grid" or "no result".
    For a cluster trial it is rounded up to whole sets of `clusters`.
    """
    target = number_between("power", power, 0, 1)
    if not isinstance(grid, pd.DataFrame) or not {"n", "power", "alpha"} <= set(grid.columns):
        raise InputError("grid must have the columns n, power and alpha. Give what power_grid returns.")
    keys = [
        name for name in grid.columns if name not in ("n", "clusters") and not str(name).startswith(_RESULTS)
    ]
    rows, a_set = [], grid.attrs.get("clusters_a_set", 1)
    for key, group in grid.groupby(keys, sort=False, dropna=False):
        sizes, powers = group.sort_values("n")[["n", "power"]].to_numpy(float).T
        n, best = interpolated_size(sizes, powers, target), group["power"].max()
        outside = "no result" if np.isnan(best) else "below the grid" if best >= target else "above the grid"
        found = {"n": n}
        if "clusters" in grid:
            each = group["n"].iloc[0] / group["clusters"].iloc[0]
            count = np.ceil(n / each / a_set) * a_set
            found = {"n": count * each, "clusters": count}
        rows.append((*key, *found.values(), outside if np.isnan(n) else "ok"))
    table = pd.DataFrame(rows, columns=[*keys, "n", *["clusters"] * ("clusters" in grid), "status"])
    table.attrs = grid.attrs | {"power": target}
    return table

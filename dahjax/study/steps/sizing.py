"""The steps that simulate trials: the size, interim looks, other tests, the grid and the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dahjax as dj
from dahjax.errors import InputError, OutOfReach
from dahjax.fitting.fitted_model import Fit
from dahjax.report.content import Content
from dahjax.study.file import schema, trial_section
from dahjax.study.file.section_faults import section
from dahjax.study.steps.treated_arm import Arms, location_of
from dahjax.trials.design.design import Design

_RATES = ("power", "power_se", "type1_error", "type1_error_se")


@section("trial")
def design_keywords(trial: schema.Trial) -> dict[str, Any]:
    """The design that is sized. Re-estimation starts from the size of a trial without it, so is left out."""
    design = trial.given("alpha", "test", "alternative", "margin", "death_worst", "allocation")
    if trial.dropout is not None:
        design["dropout"] = _dropout(trial.dropout)
    if trial.group_sequential is not None:
        design["interim"] = dj.GroupSequential(**trial.group_sequential.given())
    Design.checked(**design)
    return design


def _dropout(rule: Any) -> Any:
    if isinstance(rule, trial_section.DropoutByArm):
        return {arm: _dropout(each) for arm, each in rule.given().items()}
    return (
        dj.Dropout(rule.rate, odds_ratio=rule.odds_ratio) if isinstance(rule, trial_section.Dropout) else rule
    )


@dataclass(frozen=True)
class Simulator:
    """A study's design and arms. `checkpoint` gives the file in which a named step saves its progress."""

    study: schema.Study
    design: dict[str, Any]
    arms: Arms
    checkpoint: Callable[[str], Path | None]

    def keywords(self, step: str, *without: str) -> dict[str, Any]:
        design = {name: value for name, value in self.design.items() if name not in without}
        return design | self.study.trial.given("trials", "seed") | {"checkpoint": self.checkpoint(step)}

    @property
    def pair(self) -> tuple[Any, Any]:
        return self.arms.control, self.arms.treated


def simulate_design(simulator: Simulator, fit: Fit | None, content: Content) -> None:
    """`fit` is the pilot's fit that the control arm comes from."""
    study, size = simulator.study, find_size(simulator, content)
    if study.trial.group_sequential or study.trial.reestimation:
        summarise_interim(simulator, content)
    if fit is not None and size is not None and study.uncertainty.enabled:
        bootstrap_size(simulator, fit, size, content)
    if study.compare_tests is not None:
        compare_tests(simulator, content)
    if study.grid is not None:
        cross_grid(simulator, content)


@section("trial")
def find_size(simulator: Simulator, content: Content) -> Any:
    """The smallest size and the power curve. With sizes of its own, a study may fall short of its target."""
    trial, size = simulator.study.trial, None
    try:
        size = dj.sample_size(*simulator.pair, **trial.given("power", "max_n"), **simulator.keywords("size"))
    except OutOfReach as error:
        if trial.n is None and trial.planned_n is None:
            raise
        content.warn([f"No sample size was found. {error}"])
    else:
        content.warn(size.warnings)
        names = ("n", "n_control", "n_treated", "lower", "upper", *_RATES)
        content.values["sample_size"] = {name: getattr(size, name) for name in names}
    if size is None or trial.n is not None:
        sizes: Any = trial.n or trial.planned_n
        table = dj.power(*simulator.pair, n=sizes, **simulator.keywords("power"))
    else:
        table = size.curve
    content.warn(table.attrs["warnings"])
    content.tables["power"] = table
    content.draw("power", lambda: dj.plot_power(table, power=trial.power, n=size and size.n))
    if trial.planned_n is not None:
        planned = dj.power(*simulator.pair, n=[trial.planned_n], **simulator.keywords("planned"))
        content.warn(planned.attrs["warnings"])
        controls, treated = Design.checked(**simulator.design).arm_sizes(trial.planned_n)
        sizes = {"n": trial.planned_n, "n_control": controls, "n_treated": treated}
        content.values["planned"] = sizes | {name: planned[name].iloc[0] for name in _RATES}
    return size


def size_in_use(content: Content) -> int | None:
    """The planned size, or else the one found."""
    chosen = content.values.get("planned") or content.values.get("sample_size")
    return int(chosen["n"]) if chosen else None


def _required_size(content: Content) -> int:
    if (n := size_in_use(content)) is None:
        raise InputError("No size reaches the target power, and this step needs one. Set trial.planned_n.")
    return n


@section("trial")
def summarise_interim(simulator: Simulator, content: Content) -> None:
    trial, keywords = simulator.study.trial, simulator.keywords("interim")
    if trial.reestimation is not None:
        keywords["interim"] = dj.Reestimation(**{"power": trial.power} | trial.reestimation.given())
    summary = dj.interim_summary(*simulator.pair, n=_required_size(content), **keywords)
    content.warn(summary.warnings)
    content.values["interim"] = {
        name: getattr(summary, name) for name in (*_RATES, "expected_n", "expected_n_null")
    }
    if trial.group_sequential is not None:
        content.tables["looks"] = summary.looks
    content.tables["final_sizes"] = summary.final_sizes
    content.draw("interim", lambda: dj.plot_interim(summary))


@section("compare_tests")
def compare_tests(simulator: Simulator, content: Content) -> None:
    chosen = simulator.study.compare_tests
    assert chosen is not None
    sizes = chosen.n or [_required_size(content)]
    table = dj.compare_tests(
        *simulator.pair, n=sizes, tests=chosen.tests, **simulator.keywords("tests", "test")
    )
    content.warn(table.attrs["warnings"], "Comparing tests")
    content.tables["tests"] = table
    if len(sizes) > 1:
        content.draw("tests", lambda: dj.plot_power(table, power=simulator.study.trial.power))


@section("grid")
def cross_grid(simulator: Simulator, content: Content) -> None:
    study, control, effect = simulator.study, simulator.arms.control, simulator.arms.calibrated
    assert study.grid is not None
    parameter = study.grid.parameter or (effect.parameter if effect else location_of(control))
    effects = study.grid.given("coefficient", *schema.MEASURES)
    if not effects and effect is not None:
        effects = {effect.measure: [effect.target]}
    keywords = simulator.keywords("grid") | effects | study.grid.given("vary", "alpha")
    grid = dj.power_grid(control, parameter, n=study.grid.n or study.trial.n, **keywords)
    content.warn(grid.attrs["warnings"], "In the grid")
    content.values["grid"] = {"parameter": parameter, "cells": len(grid)}
    content.tables["grid"] = grid
    content.tables["grid_sizes"] = dj.sizes_needed(grid, power=study.trial.power)
    content.draw("grid", lambda: dj.plot_size_grid(grid, power=study.trial.power))


@section("uncertainty")
def bootstrap_size(simulator: Simulator, fit: Fit, size: Any, content: Content) -> None:
    study, arms = simulator.study, simulator.arms
    try:
        result = dj.size_uncertainty(
            fit,
            arms.calibrated or arms.coefficients or {location_of(arms.control): 0.0},
            size=size,
            n=size_in_use(content),
            replicates=study.uncertainty.replicates,
            seed=study.trial.seed,
            fixed=study.control.fixed or None,
            strata=study.control.strata,
            **simulator.design,
        )
    except InputError as error:
        # The step is on by default, so a design that it cannot serve fails only if the study asks for it.
        if "uncertainty" in study.model_fields_set:
            raise InputError(f"{error} Or skip this step with enabled = false.") from None
        content.warn([f"The uncertainty of the size was not assessed. {error}"])
        return
    content.warn(result.warnings)
    content.values["uncertainty"] = {name: getattr(result, name) for name in ("n", "level", "replicates")}
    content.tables["uncertainty"] = result.table
    content.draw("uncertainty", lambda: dj.plot_size_uncertainty(result))

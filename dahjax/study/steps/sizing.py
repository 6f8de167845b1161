"""The steps that simulate trials: the size, interim looks, other tests, the grid and the bootstrap."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import dahjax as dj
from dahjax.controls.observed import Observed
from dahjax.errors import InputError, OutOfReach
from dahjax.fitting.fitted_model import Fit
from dahjax.models.base import Model
from dahjax.report.content import Content, about, attributes
from dahjax.report.phrases import Values, records
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.treated_arm import Arms, location_of
from dahjax.trials.design.design import Design
from dahjax.trials.sample_size import SampleSize
from dahjax.uncertainty.replicates import Rules

CheckpointPath = Callable[[str], Path | None]
_RATES = ("power", "power_se", "type1_error", "type1_error_se")


@section("trial")
def checked_design(trial: schema.Trial, treatments: Sequence[str]) -> Content:
    design = Design.checked(treatments, **trial.keywords(resized=True))
    words = design.phrases | {"resized": bool(design.interim and design.interim._blinded)}
    return Content(values={"trial": {name: value for name, value in trial if name != "n"}, "design": words})


@dataclass(frozen=True)
class Simulator:
    """A study's design and arms. `checkpoint` gives the file in which a named step saves its progress."""

    trial: schema.Trial
    arms: Arms
    checkpoint: CheckpointPath = field(compare=False)

    def keywords(self, step: str, *without: str) -> Values:
        design = {name: value for name, value in self.trial.keywords().items() if name not in without}
        return design | self.trial.given("trials", "seed") | {"checkpoint": self.checkpoint(step)}

    @property
    def pair(self) -> tuple[Model, Model | Mapping[str, Model]]:
        return self.arms.control, self.arms.treated


@dataclass(frozen=True, eq=False)
class Sized(Content):
    """`size` is the one found. Later steps use `n`: the planned size, or else that one."""

    size: SampleSize | None
    n: int | None

    def required(self) -> int:
        if self.n is None:
            raise InputError(
                "No size reaches the target power, and this step needs one. Set trial.planned_n."
            )
        return self.n


@section("trial")
def find_size(simulator: Simulator) -> Sized:
    """The smallest size, and any planned one. With sizes of its own, a study may fall short of its target."""
    trial, size, values = simulator.trial, None, {}
    design = Design.checked(list(simulator.arms.effects), **trial.keywords())
    try:
        size = dj.sample_size(*simulator.pair, **simulator.keywords("size") | trial.given("power", "max_n"))
        values["sample_size"] = attributes(size, "n", "n_control", "n_treated", "lower", "upper", *_RATES)
        values["sample_size"] |= {"split": design.split(size.n), "extras": _extras(size.curve, size.n)}
        remarks = list(size.warnings)
    except OutOfReach as error:
        if trial.n is None and trial.planned_n is None:
            raise
        remarks = [f"No sample size was found. {error}"]
    if trial.planned_n is not None:
        planned = dj.power(*simulator.pair, n=[trial.planned_n], **simulator.keywords("planned"))
        remarks += planned.attrs["warnings"]
        controls, *treated = design.arm_sizes(trial.planned_n)
        sizes = {
            "n": trial.planned_n,
            "n_control": controls,
            "n_treated": sum(treated),
            "split": design.split(trial.planned_n),
            "extras": _extras(planned, trial.planned_n),
        }
        values["planned"] = sizes | {name: planned[name].iloc[0] for name in _RATES}
    return Sized(size, trial.planned_n or (size.n if size else None), values=values, remarks=remarks)


@section("trial")
def power_curve(simulator: Simulator, sized: Sized) -> Content:
    """At the study's own sizes, or else those of the search."""
    trial, size = simulator.trial, sized.size
    if size is None or trial.n is not None:
        table = dj.power(*simulator.pair, n=trial.n or trial.planned_n or [], **simulator.keywords("power"))
    else:
        table = size.curve
    figures = {"power": lambda: dj.plot_power(table, power=trial.power, n=size.n if size else None)}
    return Content(tables={"power": table}, figures=figures, remarks=table.attrs["warnings"])


def _extras(table: pd.DataFrame, n: int) -> Values:
    """What the design's options add to the row of a power table."""
    row = records(table[table["n"] == n])[0]
    return {
        name: value for name, value in row.items() if name not in ("n", "n_control", "n_treated", *_RATES)
    }


@section("trial")
def summarise_interim(simulator: Simulator, sized: Sized) -> Content:
    keywords = simulator.keywords("interim") | simulator.trial.keywords(resized=True)
    summary = dj.interim_summary(*simulator.pair, n=sized.required(), **keywords)
    extras = dict(summary.by_hypothesis["alternative"]) if len(summary.by_hypothesis) else {}
    return Content(
        values={"interim": attributes(summary, *_RATES, "expected_n", "expected_n_null") | extras},
        tables=attributes(summary, *["looks"] * bool(summary.looks["n"].notna().all()), "final_sizes"),
        figures={"interim": lambda: dj.plot_interim(summary)},
        remarks=summary.warnings,
    )


@section("compare_tests")
def compare_tests(chosen: schema.CompareTests, simulator: Simulator, sized: Sized) -> Content:
    sizes, keywords = chosen.n or [sized.required()], simulator.keywords("tests", "test")
    table = dj.compare_tests(*simulator.pair, n=sizes, tests=chosen.tests, **keywords)
    return Content(
        tables={"tests": table},
        figures={"tests": lambda: dj.plot_power(table, power=simulator.trial.power)} if sizes[1:] else {},
        remarks=about("Comparing tests", table.attrs["warnings"]),
    )


@section("grid")
def cross_grid(chosen: schema.Grid, simulator: Simulator) -> Content:
    trial, control, effect = simulator.trial, simulator.arms.control, simulator.arms.calibrated
    parameter = chosen.parameter or (effect.parameter if effect else location_of(control))
    effects = chosen.given("coefficient", *schema.MEASURES)
    if not effects and effect is not None:
        effects = {effect.measure: [effect.target]}
    keywords = simulator.keywords("grid") | effects | chosen.given("vary", "alpha")
    grid = dj.power_grid(control, parameter, n=chosen.n or trial.n or [], **keywords)
    return Content(
        values={"grid": {"parameter": parameter, "cells": len(grid)}},
        tables={"grid": grid, "grid_sizes": dj.sizes_needed(grid, power=trial.power)},
        figures={"grid": lambda: dj.plot_size_grid(grid, power=trial.power)},
        remarks=about("In the grid", grid.attrs["warnings"]),
    )


@section("uncertainty")
def prepare_bootstrap(chosen: schema.Uncertainty, simulator: Simulator) -> None:
    effects = simulator.arms.effects
    design = Design.checked(list(effects), **simulator.trial.keywords())
    Rules(design, list(effects.values())).prepare(chosen.replicates)


def bootstrap_size(
    chosen: schema.Uncertainty,
    asked: bool,
    control: schema.Control,
    source: Fit | Observed,
    simulator: Simulator,
    sized: Sized,
) -> Content:
    """The step is on by default, so a design that it cannot serve fails only if the study has `asked`."""
    trial, arms = simulator.trial, simulator.arms
    try:
        result = dj.size_uncertainty(
            source,
            arms.effects,
            size=sized.size,
            n=sized.n,
            replicates=chosen.replicates,
            seed=trial.seed,
            fixed=control.fixed or None,
            strata=control.strata if isinstance(control.strata, str) else None,
            **trial.keywords(),
        )
    except InputError as error:
        if asked:
            raise InputError(f"{error} Or skip this step with enabled = false.") from None
        return Content(remarks=[f"The uncertainty of the size was not assessed. {error}"])
    return Content(
        values={"uncertainty": attributes(result, "n", "level", "replicates")},
        tables={"uncertainty": result.table},
        figures={"uncertainty": lambda: dj.plot_size_uncertainty(result)},
        remarks=result.warnings,
    )

"""Running a study's steps in order."""

from collections.abc import Callable
from pathlib import Path

import jax
import pandas as pd

import dahjax as dj
from dahjax.errors import InputError
from dahjax.fitting.result import Fit
from dahjax.report.content import Content
from dahjax.report.page import drawn, report_page
from dahjax.study import rivals, sizing
from dahjax.study.checkpoints import Checkpoints
from dahjax.study.control import control_arm, saved_fit
from dahjax.study.effect import stated_effect, trial_arms
from dahjax.study.inference import infer
from dahjax.study.loading import PathLike, StudyFile, read_study
from dahjax.study.outputs import check_folder, write_results
from dahjax.study.pilot import analyse_trial, check_fit, fit_model, read_data
from dahjax.study.results import StudyResults, provenance, results_of


def run_study(
    path: PathLike, *, out: PathLike | None = None, data: PathLike | None = None, restart: bool = False
) -> StudyResults:
    """Run the study file at `path`, as `dahjax design` does.

    With `out`, the report and tables are written into that folder, and an interrupted run resumes from it.
    `restart` discards an unfinished run there instead. `data` replaces the study's data file.
    """
    return run_job("design", path, out=out, data=data, restart=restart)


def run_job(
    command: str, path: PathLike, *, out: PathLike | None, data: PathLike | None, restart: bool
) -> StudyResults:
    source = read_study(path, data=data)
    record, content = provenance(command, source, data), new_content(source)
    folder = None if out is None else Path(out)
    if folder is not None:
        check_folder(folder)
    with Checkpoints(folder if command == "design" else None, record, restart=restart) as checkpoints:
        if command == "design":
            fit = _design(source, checkpoints.path, content)
        else:
            fit = {"fit": _fit, "analyse": _analyse}[command](source, content)
        results = results_of(record, content)
        checkpoints.finished()
        if folder is None or jax.process_index() != 0:
            return results
        svgs = {name: drawn(name, draw) for name, draw in content.figures.items()}
        page = report_page(record, results.values, results.tables, results.warnings, svgs)
        fit_text = fit.to_json() if fit is not None and fit.has_outcomes else None
        return write_results(folder, results, page, fit_text, source.inputs)


def new_content(source: StudyFile) -> Content:
    return Content({"endpoint": source.study.endpoint.given()})


def pilot_and_fit(source: StudyFile, content: Content) -> tuple[pd.DataFrame | None, Fit | None]:
    if source.study.data is None:
        return None, saved_fit(source, content) if source.study.control.fit else None
    pilot = read_data(source, content)
    return pilot, fit_model(source.study, pilot, content)


def _draw_dah(source: StudyFile, pilot: pd.DataFrame | None, models: dict | None, content: Content) -> None:
    endpoint = content.values["endpoint"]
    fixed_floor = isinstance(endpoint["min_stay"], int) and not (
        source.study.model.protocol or source.study.control.protocol
    )
    floor = endpoint["min_stay"] if fixed_floor else 0
    content.figures["dah"] = lambda: dj.plot_dah(pilot, models, window=endpoint["window"], min_stay=floor)


def _analyse(source: StudyFile, content: Content) -> None:
    if source.study.analysis is None:
        raise InputError(
            '[analysis] is missing. Add it, with keys such as arm = "treatment" and control = 0.'
        )
    patients = read_data(source, content)
    analyse_trial(source.study, patients, content)
    _draw_dah(source, patients, None, content)


def _fit(source: StudyFile, content: Content) -> Fit:
    study = source.study
    pilot, fit = pilot_and_fit(source, content)
    if fit is None:
        raise InputError(f"{source.path} has no [data], so there is nothing to fit. Name a pilot there.")
    _draw_dah(source, pilot, {"Fitted model": fit}, content)
    infer(source, fit, pilot, content)
    if fit.has_outcomes and study.checks.enabled:
        check_fit(study, fit, content)
    if study.compare is not None:
        rivals.compare_fits(study, fit, pilot, content)
    return fit


def _design(source: StudyFile, checkpoint: Callable[[str], Path | None], content: Content) -> Fit | None:
    study = source.study
    stated, design = stated_effect(study), sizing.design_keywords(study.trial)
    content.values["trial"] = {name: value for name, value in study.trial if name != "n"}
    pilot, fit = pilot_and_fit(source, content)
    if study.analysis is not None:
        analyse_trial(study, pilot, content)
    control = control_arm(source, fit, pilot, content)
    arms = trial_arms(stated, control.model, content)
    _draw_dah(source, pilot, {"Control model": arms.control, "Treated model": arms.treated}, content)
    if fit is not None:
        infer(source, fit, pilot, content)
    if fit is not None and fit.has_outcomes and study.checks.enabled:
        check_fit(study, fit, content)

    simulator = sizing.Simulator(study, design, arms, checkpoint)
    size = sizing.find_size(simulator, content)
    if study.trial.group_sequential or study.trial.reestimation:
        sizing.summarise_interim(simulator, content)
    if control.fit is not None and size is not None and study.uncertainty.enabled:
        sizing.bootstrap_size(simulator, control.fit, size, content)
    if study.compare_tests is not None:
        sizing.compare_tests(simulator, content)
    if study.grid is not None:
        sizing.cross_grid(simulator, content)
    if fit is not None and study.compare is not None:
        comparison = rivals.compare_fits(study, fit, pilot, content)
        if study.compare.power:
            rivals.compare_sizes(simulator, comparison, pilot, content)
    return fit

"""Running a study's steps in order."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax
import pandas as pd

import dahjax as dj
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.report.content import Content
from dahjax.report.page import report_page
from dahjax.study.checkpoints import Checkpoints
from dahjax.study.file.study_file import PathLike, StudyFile, read_study
from dahjax.study.outputs import check_folder, write_results
from dahjax.study.results import StudyResults, provenance, results_of
from dahjax.study.steps import rivals, sizing
from dahjax.study.steps.control_arm import control_arm, saved_fit
from dahjax.study.steps.fit_questions import infer
from dahjax.study.steps.pilot_steps import analyse_trial, check_fit, fit_model, read_data
from dahjax.study.steps.treated_arm import stated_effect, trial_arms

_SAVED_FIT = (
    "A saved fit holds no outcomes, so this run neither checks the model nor says how uncertain the pilot "
    "leaves the size. Name the pilot in [data] for both."
)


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
    record, folder = provenance(command, source, data), None if out is None else Path(out)
    if folder is not None:
        check_folder(folder)
    writes = folder is not None and jax.process_index() == 0
    checkpoints = Checkpoints(folder if command == "design" else None, record, restart=restart)
    with checkpoints, _second_thread() as aside:
        content = new_content(source, aside if writes else None)
        if command == "design":
            fit = _design(source, checkpoints.path, aside, content)
        else:
            fit = {"fit": _fit, "analyse": _analyse}[command](source, content)
        checkpoints.finished()
        svgs, results = content.finished_figures(), results_of(record, content)
        if folder is None or not writes:
            return results
        page = report_page(record, results.values, results.tables, results.warnings, results.notes, svgs)
        fit_text = fit.to_json() if fit is not None and fit.has_outcomes else None
        return write_results(folder, results, page, fit_text, source.inputs)


@contextmanager
def _second_thread() -> Iterator[Executor]:
    """Compiling uses one core and releases the interpreter, so the checks and figures overlap with it."""
    executor = ThreadPoolExecutor(1)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


def new_content(source: StudyFile, painter: Executor | None = None) -> Content:
    return Content({"endpoint": source.study.endpoint.given()}, painter=painter)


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
    content.draw("dah", lambda: dj.plot_dah(pilot, models, window=endpoint["window"], min_stay=floor))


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


def _design(
    source: StudyFile, checkpoint: Callable[[str], Path | None], aside: Executor, content: Content
) -> Fit | None:
    study = source.study
    stated, design = stated_effect(study), sizing.design_keywords(study.trial)
    content.values["trial"] = {name: value for name, value in study.trial if name != "n"}
    pilot, fit = pilot_and_fit(source, content)
    if study.analysis is not None:
        analyse_trial(study, pilot, content)
    control = control_arm(source, fit, pilot, content)
    if control.source == "saved_fit":
        content.warn([_SAVED_FIT])
    checks, checking = Content(painter=content.painter), None
    if fit is not None and fit.has_outcomes and study.checks.enabled:
        checking = aside.submit(check_fit, study, fit, checks, control.fit)
    arms = trial_arms(stated, control.model, content)
    _draw_dah(source, pilot, {"Control model": arms.control, "Treated model": arms.treated}, content)
    if fit is not None:
        infer(source, fit, pilot, content)

    simulator = sizing.Simulator(study, design, arms, checkpoint)
    sizing.simulate_design(simulator, control.fit, content)
    if checking is not None:
        checking.result()
        content.extend(checks)
    if fit is not None and study.compare is not None:
        comparison = rivals.compare_fits(study, fit, pilot, content)
        if study.compare.power:
            rivals.compare_sizes(simulator, comparison, pilot, content)
    return fit

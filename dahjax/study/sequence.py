"""Which steps each command takes, and what each step is given."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar, cast

from dahjax.errors import InputError
from dahjax.report.content import Content
from dahjax.study.file.study_file import StudyFile
from dahjax.study.steps import pilot_steps, readings, rivals, sizing
from dahjax.study.steps.control_arm import control_arm, days_figure
from dahjax.study.steps.fit_questions import infer
from dahjax.study.steps.pilot_steps import Fitted, Pilot
from dahjax.study.steps.treated_arm import stated_effects, trial_arms

_SAVED_FIT = (
    "A saved fit holds no outcomes, so this run neither checks the model nor says how uncertain the pilot "
    "leaves the size. Name the pilot in [data] for both."
)

_DOING = {
    "read_data": "Reading the data",
    "fit_model": "Fitting the model",
    "control_arm": "Building the control arm",
    "trial_arms": "Finding the effect",
    "find_size": "Finding the size",
    "power_curve": "Simulating the power curve",
    "summarise_interim": "Simulating the interim looks",
    "without_adjustment": "Finding the size without adjustment",
    "other_readings": "Sizing the other readings",
    "better_family": "Trying other families",
    "bootstrap_size": "Resampling the pilot",
    "compare_tests": "Comparing tests",
    "cross_grid": "Simulating the grid",
    "compare_fits": "Fitting the other models",
    "compare_sizes": "Sizing the other models",
}

Given = ParamSpec("Given")
Found = TypeVar("Found", bound=Content)


class Memory:
    """Each step's last result, which stands for as long as the step is given the same.

    Sections are compared by value and earlier results by identity. Files are known by their paths alone.
    `announce` is told what a step that may take long is about to do.
    """

    def __init__(self, announce: Callable[[str], None] = lambda doing: None) -> None:
        self._announce = announce
        self._last: dict[object, tuple[object, Content]] = {}

    def __call__(self, step: Callable[Given, Found], *given: Given.args, **named: Given.kwargs) -> Found:
        before, found = self._last.get(step, (None, None))
        if before != (given, named):
            if step.__name__ in _DOING:
                self._announce(_DOING[step.__name__])
            found = step(*given, **named)
            self._last[step] = ((given, named), found)
        return cast(Found, found)


def pilot_and_fit(source: StudyFile, run: Memory) -> tuple[Pilot | None, Fitted | None]:
    study = source.study
    if study.data is not None:
        pilot = _pilot(source, run)
        if study.control.observed:
            return pilot, None
        return pilot, run(pilot_steps.fit_model, study.model, study.endpoint, pilot)
    saved = source.files.get("control.fit")
    return None, run(pilot_steps.saved_fit, saved, study.endpoint) if saved else None


def _pilot(source: StudyFile, run: Memory) -> Pilot:
    study = source.study
    assert study.data is not None
    files = [path for key, path in source.files.items() if key.startswith("data.")]
    return run(
        pilot_steps.read_data,
        study.data,
        files,
        study.endpoint,
        short_stays=study.model.protocol is not None,
        keep_days=study.control.deaths_keep_days,
        uses_care=study.model.care is not False,
    )


def analysis_steps(source: StudyFile, run: Memory) -> Iterator[Content]:
    study = source.study
    if study.analysis is None:
        raise InputError(
            '[analysis] is missing. Add it, with keys such as arm = "treatment" and control = 0.'
        )
    yield (pilot := _pilot(source, run))
    yield pilot_steps.analyse_trial(study.analysis, study.trial, study.endpoint, pilot)
    yield days_figure(pilot.values["endpoint"], study.model.protocol is None, pilot, None)


def fit_steps(source: StudyFile, run: Memory) -> Iterator[Content]:
    study = source.study
    pilot, fitted = pilot_and_fit(source, run)
    if study.control.observed:
        raise InputError(
            f"{source.path} takes its patients as observed. Remove control.observed to fit a model."
        )
    if fitted is None:
        raise InputError(f"{source.path} has no [data], so there is nothing to fit. Name a pilot there.")
    yield from filter(None, (pilot, fitted))
    yield days_figure(
        fitted.values["endpoint"], study.model.protocol is None, pilot, {"Fitted model": fitted.fit}
    )
    yield infer(study.inference, study.model, study.endpoint, fitted, source.files.get("inference.predict"))
    if pilot and study.checks.enabled:
        yield (checked := pilot_steps.check_fit(study.checks, study.trial.seed, fitted.fit, None))
        if checked.values["checks"]["poor"]:
            yield run(readings.better_family, fitted.fit, study.control, None)
    if pilot and study.compare:
        yield run(
            rivals.compare_fits, study.compare, study.model, study.checks, study.trial.seed, fitted.fit, pilot
        )


def design_steps(
    source: StudyFile, memory: Memory | None = None, checkpoint: sizing.CheckpointPath = lambda step: None
) -> Iterator[Content]:
    """What each step finds, as soon as it is known. `checkpoint` gives a named step its file of progress."""
    study, trial, run = source.study, source.study.trial, memory or Memory()
    stated = stated_effects(study)
    yield sizing.checked_design(trial, list(stated))
    pilot, fitted = pilot_and_fit(source, run)
    yield from filter(None, (pilot, fitted))
    if pilot and study.analysis:
        yield run(pilot_steps.analyse_trial, study.analysis, trial, study.endpoint, pilot)
    yield (control := run(control_arm, study.control, study.endpoint, pilot, fitted))
    if fitted and not pilot:
        yield Content(remarks=[_SAVED_FIT])
    # Compiling uses one core and releases the interpreter, so work aside overlaps with it.
    with ThreadPoolExecutor(1) as aside:
        checking = None
        if pilot and fitted and study.checks.enabled:
            checking = aside.submit(
                lambda: run(pilot_steps.check_fit, study.checks, trial.seed, fitted.fit, control.fit)
            )
        # Only a detectable effect depends on the design.
        sizing_it = trial if study.effect and study.effect.detectable else None
        yield (arms := run(trial_arms, stated, control, sizing_it))
        has_floor = not (study.model.protocol or study.control.protocol)
        bars = None if study.control.deaths_keep_days else pilot
        yield days_figure(control.values["endpoint"], has_floor, bars, arms.labelled)
        if fitted:
            new = source.files.get("inference.predict")
            yield run(infer, study.inference, study.model, study.endpoint, fitted, new)
        simulator = sizing.Simulator(trial, arms, checkpoint)
        if control.fit and study.uncertainty.enabled:
            aside.submit(sizing.prepare_bootstrap, study.uncertainty, simulator)
        yield (sized := run(sizing.find_size, simulator))
        yield run(sizing.power_curve, simulator, sized)
        if trial.interims:
            yield run(sizing.summarise_interim, simulator, sized)
        if sized.size and trial.adjust:
            yield run(readings.without_adjustment, simulator)
        if sized.size and study.sensitivity.enabled:
            yield run(readings.other_readings, study.control, control, simulator, sized)
        if checking and control.fit:
            yield (checked := checking.result())
            if checked.values["checks"]["poor"]:
                yield run(readings.better_family, control.fit, study.control, simulator)
    if (resampled := control.fit or control.observed) and sized.size and study.uncertainty.enabled:
        asked = "uncertainty" in study.model_fields_set
        yield run(sizing.bootstrap_size, study.uncertainty, asked, study.control, resampled, simulator, sized)
    if study.compare_tests:
        yield run(sizing.compare_tests, study.compare_tests, simulator, sized)
    if study.grid:
        yield run(sizing.cross_grid, study.grid, simulator)
    if pilot and fitted and study.compare:
        compared = run(
            rivals.compare_fits, study.compare, study.model, study.checks, trial.seed, fitted.fit, pilot
        )
        yield compared
        if study.compare.power:
            yield run(rivals.compare_sizes, study.control, simulator, compared, pilot)

"""Running a study from its file to its results."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
from tqdm import tqdm

from dahjax.errors import InputError
from dahjax.report.content import Content
from dahjax.report.page import drawn, report_page
from dahjax.report.workbook import workbook_of
from dahjax.study.checkpoints import Checkpoints
from dahjax.study.file.study_file import PathLike, StudyFile, read_study
from dahjax.study.outputs import check_folder, write_results
from dahjax.study.results import StudyResults, provenance, results_of
from dahjax.study.sequence import Memory, analysis_steps, design_steps, fit_steps
from dahjax.study.steps.pilot_steps import Fitted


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
    with (
        Checkpoints(folder if command == "design" else None, record, restart=restart) as checkpoints,
        # On a terminal only. A step's own bar appears under this line.
        tqdm(bar_format="{desc}", leave=False, disable=None) as status,
    ):
        memory = Memory(lambda doing: status.set_description_str(f"{doing}..."))
        if command == "design":
            steps = design_steps(source, memory, checkpoints.path)
        else:
            steps = {"fit": fit_steps, "analyse": analysis_steps}[command](source, memory)
        if folder is None or jax.process_index() != 0:
            return results_of(record, sum(steps, Content()))
        done, svgs = _illustrated(steps)
        checkpoints.finished()
        results = results_of(record, sum(done, Content()))
        page = report_page(record, results.values, results.tables, results.warnings, results.notes, svgs)
        fits = (step.fit.to_json() for step in done if isinstance(step, Fitted) and step.pilot)
        extra = {"tables.xlsx": workbook_of(results.tables)} if source.study.output.workbook else {}
        return write_results(folder, results, page, next(fits, None), source.inputs, extra)


def report_of(source: StudyFile, found: Content) -> str:
    """The page for what a design's steps have found."""
    record, (done, svgs) = provenance("design", source, None), _illustrated([found])
    results = results_of(record, sum(done, Content()))
    return report_page(record, results.values, results.tables, results.warnings, results.notes, svgs)


def _illustrated(steps: Iterable[Content]) -> tuple[list[Content], dict[str, str]]:
    """The steps, and their figures as SVG, each drawn while the next steps run."""
    done, drawing, svgs = [], dict[str, Future[str]](), {}
    painter = ThreadPoolExecutor(1)
    try:
        for step in steps:
            done.append(step)
            drawing |= {name: painter.submit(drawn, name, draw) for name, draw in step.figures.items()}
        for name, svg in drawing.items():
            try:
                svgs[name] = svg.result()
            except InputError as error:  # a grid too large to draw must not cost the run its results
                done.append(Content(remarks=[f"The {name} figure is left out. {error}"]))
    finally:
        painter.shutdown(cancel_futures=True)
    return done, svgs

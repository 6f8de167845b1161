"""Running a study's steps in the background, until its inputs change or the user stops it."""

import logging
import threading
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from dahjax.app.starts import confined_study
from dahjax.errors import FitError, InputError
from dahjax.report.content import Content, Drawing
from dahjax.report.page import drawn
from dahjax.runtime.progress import reporting
from dahjax.study.file.rules import Tables
from dahjax.study.file.study_file import StudyFile
from dahjax.study.results import StudyResults, provenance, results_of
from dahjax.study.sequence import Memory, design_steps

# The page's own figures, in order. The report has the rest.
SHOWN = ("sensitivity", "power", "dah", "qq", "uncertainty", "interim", "tests", "grid")
_SECONDS_BETWEEN_BARS = 0.2
# Drawing holds the interpreter, so it waits to see whether the user has more to type.
_SECONDS_BEFORE_DRAWING = 0.25


@dataclass(frozen=True)
class State:
    """How far a run has come. `faults` pairs each sentence with its key. `results` has at least the size."""

    stage: Literal["working", "done", "stopped", "failed"] = "working"
    results: StudyResults | None = None
    svgs: dict[str, str] = field(default_factory=dict)
    faults: tuple[tuple[str, str], ...] = ()
    progress: tuple[str, int, int] | None = None


class _Cancelled(BaseException):
    """Not an `Exception`, so that no step counts it as a failed fit or trial."""


class Workbench:
    """What the runs on one set of files share, so that a change repeats only the steps that it touches."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.memory = folder, Memory()
        # Runs take turns up to the size, or each keystroke would begin the same fit.
        self.turn = threading.Lock()
        self._svgs: dict[str, tuple[Drawing, str]] = {}

    def svg(self, name: str, draw: Drawing) -> str:
        before, svg = self._svgs.get(name, (None, ""))
        if before is not draw:
            self._svgs[name] = draw, (svg := drawn(name, draw))
        return svg


class Run(threading.Thread):
    """One study. `tell` is called with each new state, and with none after `stop`."""

    def __init__(self, bench: Workbench, tables: Tables, tell: Callable[[State], None]) -> None:
        super().__init__()
        self._bench, self._tables, self._tell = bench, tables, tell
        self._cancelled, self._telling, self._last_bar = threading.Event(), threading.Lock(), 0.0
        self.state, self.found = State(), Content()
        self.source: StudyFile | None = None

    def stop(self) -> None:
        self._advance(stage="stopped", progress=None)
        self._cancelled.set()

    def run(self) -> None:
        try:
            with reporting(self._progressed):
                self._work()
        except _Cancelled:
            return
        except (InputError, FitError) as error:
            self._fail(getattr(error, "faults", ()) or (("", str(error)),))
        except Exception as error:
            if not self._cancelled.is_set():  # otherwise its files may be gone
                logging.getLogger("dahjax").exception("The study failed.")
                self._fail((("", f"dahjax failed with {error!r}. The terminal has the details."),))

    def _work(self) -> None:
        with ExitStack() as stack:
            with self._bench.turn:
                self._go_on()
                source = self.source = confined_study(self._tables, self._bench.folder)
                steps = stack.enter_context(closing(self._steps(source)))
                next(found for found in steps if "sample_size" in found.values or "power" in found.tables)
            record = provenance("design", source, None)
            self._show(results_of(record, self.found))
            self._cancelled.wait(_SECONDS_BEFORE_DRAWING)
            self._draw()
            for found in steps:
                self._show(results_of(record, found))
                self._draw()
        self._advance(stage="done", progress=None)

    def _steps(self, source: StudyFile) -> Generator[Content, None, None]:
        for step in design_steps(source, self._bench.memory):
            self._go_on()
            self.found += step
            yield self.found

    def _show(self, results: StudyResults) -> None:
        self._advance(results=results, progress=None)

    def _draw(self) -> None:
        for name in (name for name in SHOWN if name in self.found.figures and name not in self.state.svgs):
            self._go_on()
            try:
                svg = {name: self._bench.svg(name, self.found.figures[name])}
            except InputError:  # too large to draw, as the report explains
                continue
            self._advance(svgs=self.state.svgs | svg)

    def _progressed(self, description: str, done: int, total: int) -> None:
        self._go_on()
        if time.monotonic() - self._last_bar > _SECONDS_BETWEEN_BARS:
            self._last_bar = time.monotonic()
            self._advance(progress=(description, done, total))

    def _go_on(self) -> None:
        if self._cancelled.is_set():
            raise _Cancelled

    def _fail(self, faults: tuple[tuple[str, str], ...]) -> None:
        self._advance(stage="failed", faults=faults, results=None, svgs={}, progress=None)

    def _advance(self, **changes: Any) -> None:
        with self._telling:
            if self.state.stage == "working":
                self.state = replace(self.state, **changes)
                self._tell(self.state)

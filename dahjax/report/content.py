"""What a run has found so far: the one source of its summary, report and result files."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dahjax.data.findings import Routine
from dahjax.errors import InputError
from dahjax.report.page import drawn


@dataclass
class Content:
    """`values` holds plain numbers and text by topic.

    Figures are drawn by `painter` while the next steps run, and not at all without one.
    """

    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Future[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    painter: Executor | None = None

    def draw(self, name: str, figure: Callable[[], Any]) -> None:
        if self.painter is not None:
            self.figures[name] = self.painter.submit(drawn, name, figure)

    def finished_figures(self) -> dict[str, str]:
        """Each as SVG. A grid too large to draw must not cost the run its results."""
        svgs = {}
        for name, figure in self.figures.items():
            try:
                svgs[name] = figure.result()
            except InputError as error:
                self.warn([f"The {name} figure is left out. {error}"])
        return svgs

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """Add the `sentences` that are new, saying what they are `about` if it is not the main result.

        Those that are routine become notes.
        """
        for sentence in sentences:
            full = f"{about}: {sentence}" if about else sentence
            kept = self.notes if isinstance(sentence, Routine) else self.warnings
            if sentence not in kept and full not in kept:
                kept.append(full)

    def extend(self, other: "Content") -> None:
        self.values |= other.values
        self.tables |= other.tables
        self.figures |= other.figures
        self.warn([*other.warnings, *map(Routine, other.notes)])

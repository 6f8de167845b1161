"""What a run has found so far: the one source of its summary, report and result files."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass
class Content:
    """`values` holds plain numbers and text by topic. Each of `figures` draws itself if a report is wanted."""

    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """Add the `sentences` that are new, saying what they are `about` if it is not the main result."""
        for sentence in sentences:
            full = f"{about}: {sentence}" if about else sentence
            if sentence not in self.warnings and full not in self.warnings:
                self.warnings.append(full)

    def extend(self, other: "Content") -> None:
        self.values |= other.values
        self.tables |= other.tables
        self.figures |= other.figures
        self.warn(other.warnings)

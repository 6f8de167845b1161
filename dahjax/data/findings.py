"""What reading a table turned up: faults, raised together, and notes for the report."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dahjax.errors import InputError

# The name of an index that holds a file's own row numbers.
FILE_ROW = "file_row"
INITIAL_STAY_ONLY = "There is no care part, so the endpoint covers the initial stay only."
ONE_STAY_EACH = (
    "The episodes hold one stay a patient and no readmission, so the endpoint covers the initial stay only."
)
_SHOWN = 8


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shown(value: object) -> str:
    """A cell as a message quotes it."""
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:57] + "...")
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def listed(values: Iterable[object], most: int = _SHOWN) -> str:
    values = list(values)
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(shown, values[:most])) + rest


def named_rows(cells: pd.Series) -> str:
    """Such as "rows 3 (-1), 9 (-2)": the place and the value of the first few `cells`."""
    places = [
        str(label) if pd.isna(value) else f"{label} ({shown(value)})"
        for label, value in cells.iloc[:_SHOWN].items()
    ]
    noun = "row" if len(cells) == 1 else "rows"
    rest = f" and {len(cells) - _SHOWN:,} more" if len(cells) > _SHOWN else ""
    by_index = "" if cells.index.name == FILE_ROW else " of the index"
    return f"{noun} {', '.join(places)}{rest}{by_index}"


class Routine(str):
    """A note of what was asked for or is part of the definition, which a study shows without a warning."""


class Findings:
    """The faults and notes of one reading. `source` names the table in each fault."""

    def __init__(self, source: str = "", notes: Iterable[str] = ()) -> None:
        self.source = source
        self.faults: list[str] = []
        self.notes = list(notes)

    def about(self, source: str) -> "Findings":
        """A view for another table, which adds to the same faults and notes."""
        view = Findings(source)
        view.faults, view.notes = self.faults, self.notes
        return view

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def routine(self, sentence: str) -> None:
        self.note(Routine(sentence))

    def fault(self, sentence: str) -> None:
        self.faults.append(f"{self.source}: {sentence}" if self.source else sentence)

    def fault_rows(self, cells: pd.Series, wrong: np.ndarray | pd.Series, problem: str, remedy: str) -> None:
        """Record a fault if any of `wrong` is true, with those rows and their `cells`."""
        wrong = np.asarray(wrong, dtype=bool)
        if wrong.any():
            self.fault(f"{problem} in {named_rows(cells[wrong])}. {remedy}")

    def raise_faults(self) -> None:
        if len(self.faults) == 1:
            raise InputError(self.faults[0])
        if self.faults:
            lines = "".join(f"\n- {fault}" for fault in self.faults)
            raise InputError(f"The data have {len(self.faults)} faults:{lines}")

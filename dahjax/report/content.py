"""What a step of a study has found: the one source of its summary, report and result files."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from dahjax.data.findings import Routine
from dahjax.report.phrases import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[[], "Figure"]


class Aside(NamedTuple):
    """A remark on something other than the main result."""

    topic: str
    sentence: str


def about(topic: str, sentences: Iterable[str]) -> list[Aside]:
    return [Aside(topic, sentence) for sentence in sentences]


@dataclass(frozen=True, eq=False, kw_only=True)
class Content:
    """`values` holds plain numbers and text by topic. Figures are drawn on request. Contents add up."""

    values: Mapping[str, Values] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Mapping[str, Drawing] = field(default_factory=dict)
    remarks: Sequence[str | Aside] = ()

    def __add__(self, other: "Content") -> "Content":
        return Content(
            values={**self.values, **other.values},
            tables={**self.tables, **other.tables},
            figures={**self.figures, **other.figures},
            remarks=(*self.remarks, *other.remarks),
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._said(routine=False)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._said(routine=True)

    def _said(self, *, routine: bool) -> tuple[str, ...]:
        """Each once. What is said of the main result is not repeated for another."""
        asides = [each if isinstance(each, Aside) else Aside("", each) for each in self.remarks]
        said = [
            f"{topic}: {sentence}" if topic else str(sentence)
            for topic, sentence in asides
            if isinstance(sentence, Routine) == routine and not (topic and sentence in self.remarks)
        ]
        return tuple(dict.fromkeys(said))


def attributes(result: object, *names: str) -> Values:
    return {name: getattr(result, name) for name in names}

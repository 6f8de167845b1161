"""What a step of a study has found: the one source of its summary, report and result files."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from dahjax.data.findings import Routine
from dahjax.report.phrases import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[[], "Figure"]
# From the gravest: the test is invalid, the model or effect is wrong, patients or days are missing, the size
# is unsure. Other remarks follow these, and asides come last.
_GRAVITY = (
    "does not hold its size|falls as the trial grows|gave no p-value|can be trusted|No sample size",
    "fits the pilot poorly|much better|closest model misses|not converge",
    "of the most that|goes past the target|has no term for it",
    "initial stay only|no care part|Left out|Follow-up ended early",
    "close to a step|do not determine|not assessed|vanishes or reverses",
)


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
        """The gravest first."""
        return self._said(routine=False)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._said(routine=True)

    def _said(self, *, routine: bool) -> tuple[str, ...]:
        """Each once. What is said of the main result is not repeated for another."""
        asides = [each if isinstance(each, Aside) else Aside("", each) for each in self.remarks]
        asides = asides if routine else sorted(asides, key=_rank)
        said = [
            f"{topic}: {sentence}" if topic else str(sentence)
            for topic, sentence in asides
            if isinstance(sentence, Routine) == routine and not (topic and sentence in self.remarks)
        ]
        return tuple(dict.fromkeys(said))


def _rank(remark: Aside) -> tuple[bool, int]:
    ranks = (rank for rank, words in enumerate(_GRAVITY) if re.search(words, remark.sentence))
    return bool(remark.topic), next(ranks, len(_GRAVITY))


def attributes(result: object, *names: str) -> Values:
    return {name: getattr(result, name) for name in names}

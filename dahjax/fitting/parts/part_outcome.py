"""Each part's outcome in a checked pilot, and the covariates that its formulas may use."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dahjax.data.follow_up import FollowUp
from dahjax.errors import InputError
from dahjax.formulas.expressions import parse_expression
from dahjax.formulas.matrices import Coding, Design, require_columns
from dahjax.formulas.terms import Formula

LINK_COLUMNS = ("extension", "extended")
OUTCOME_COLUMNS = ("died", "initial_stay", "care_days", "dah")


def min_stays(table: pd.DataFrame, min_stay: int | str) -> np.ndarray:
    return table[min_stay].to_numpy() if isinstance(min_stay, str) else np.full(len(table), min_stay)


def with_extension(table: pd.DataFrame, extension: np.ndarray) -> pd.DataFrame:
    return table.assign(extension=extension, extended=(extension > 0).astype(int))


def uses_extension(columns: Iterable[str]) -> bool:
    return not set(columns).isdisjoint(LINK_COLUMNS)


@dataclass(frozen=True)
class Outcome:
    """`y` on `0..limit` for the `rows` of the pilot that tell anything about this part.

    A part that sees deaths has the `follow_up`. Survivors all have one weight, so their parts need none.
    """

    part: str
    pilot: pd.DataFrame
    rows: np.ndarray
    y: np.ndarray
    limit: np.ndarray
    extension: np.ndarray | None = None
    follow_up: FollowUp | None = None
    _codings: dict[str, Coding] = field(default_factory=dict)
    _encoded: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        part: str,
        pilot: pd.DataFrame,
        window: int,
        min_stay: int | str,
        follow_up: FollowUp | None = None,
    ) -> "Outcome":
        shortest = min_stays(pilot, min_stay)
        everyone, days = np.ones(len(pilot), bool), window - shortest
        extension = None
        if part == "home":
            kept, y, limit = everyone, pilot["dah"].to_numpy(), days
        else:
            died = _column(pilot, "died", part)
            if part == "death":
                kept, y, limit = everyone, died, everyone.astype(int)
            elif part == "away":
                kept, y, limit = died == 0, days - pilot["dah"].to_numpy(), days
            else:
                stay = _column(pilot, "initial_stay", part)
                extension = np.maximum(stay - shortest, 0)
                if part == "extension":
                    kept, y, limit = died == 0, extension, days
                elif part == "protocol":
                    kept, y, limit = (died == 0) & (extension == 0), stay, shortest
                else:
                    kept, y, limit = died == 0, _column(pilot, "care_days", part), window - stay
        rows = np.flatnonzero(kept & (limit > 0))
        link = extension[rows] if part == "care" and extension is not None else None
        return cls(
            part, pilot, rows, y[rows], limit[rows], link, follow_up if part in ("death", "home") else None
        )

    @cached_property
    def weights(self) -> np.ndarray | None:
        return self.follow_up.weights() * self.weight_scale if self.follow_up else None

    @cached_property
    def weight_scale(self) -> float:
        """What shrinks the follow-up weights until the likelihood claims no more information than there is.

        This is Rao and Scott's first-order correction, which keeps the GAIC and likelihood ratios calibrated.
        """
        if self.follow_up is None:
            return 1.0
        weights = self.follow_up.weights()
        spread = np.ones(len(weights))
        if self.part == "death" and self.y.any():
            spread = (self.y - np.average(self.y, weights=weights)) ** 2
        return float(weights @ spread / (weights**2 @ spread))

    @cached_property
    def table(self) -> pd.DataFrame:
        table = self.pilot.iloc[self.rows]
        return table if self.extension is None else with_extension(table, self.extension)

    def design(self, formula: Formula) -> Design:
        for source in formula.factors:
            if source not in self._codings:
                self._codings[source] = self._learn(source)
        return Design(formula, {source: self._codings[source] for source in formula.factors}).to_fit()

    def matrix(self, design: Design) -> np.ndarray:
        return design.matrix(self.table, self._encoded)

    def kinds(self, designs: Iterable[Design]) -> tuple[np.ndarray, np.ndarray]:
        """One patient of each kind that the outcome and `designs` tell apart, and each patient's kind."""
        names = dict.fromkeys(name for design in designs for name in design.formula.columns)
        kind = self.y * (self.limit.max(initial=0) + 1) + self.limit
        for name in names:
            codes, values = pd.factorize(self.table[name], use_na_sentinel=False)
            kind = pd.factorize(kind)[0] * len(values) + codes
        kind, distinct = pd.factorize(kind)
        one_each = np.empty(len(distinct), int)
        one_each[kind] = np.arange(len(kind))
        return one_each, kind

    def _learn(self, source: str) -> Coding:
        columns = parse_expression(source).columns
        self.require([name for name in columns if self.extension is None or name not in LINK_COLUMNS])
        # The model must describe every patient of the pilot, also those whom this part does not see.
        table = self.table if uses_extension(columns) else self.pilot
        coding = Coding.learn(source, table)
        if coding.levels is not None and len(coding.levels) < 2:
            raise InputError(
                f"{source} has only the level {coding.levels[0]!r} in the pilot, so it can have no effect. "
                "Leave it out of the formulas."
            )
        # An indicator of every level is wide, so only distinct patients are tried.
        coding.encode(table if coding.levels is None else table[list(columns)].drop_duplicates())
        if "extension" in columns:
            self._require_every_extension(coding)
        return coding

    def _require_every_extension(self, coding: Coding) -> None:
        """The model needs care after every stay in the window, not only after those seen."""
        assert self.extension is not None
        days = np.arange(np.max(self.extension + self.limit, initial=-1) + 1)
        try:
            coding.encode(with_extension(self.table.iloc[0 * days], days))
        except InputError as error:
            raise InputError(
                f"{coding.source} has no value for some extensions from 0 to {days[-1]} days. Use a term "
                "that has, such as extension, log1p(extension) or I(extension > 7)."
            ) from error

    def require(self, columns: Iterable[str]) -> None:
        for name in columns:
            if name in OUTCOME_COLUMNS + LINK_COLUMNS:
                raise InputError(
                    f"{name} is an outcome, so it cannot be in a formula of the {self.part} part. Use "
                    "covariates; care formulas may also use extension and extended."
                )
            require_columns(self.pilot, [name])


def _column(pilot: pd.DataFrame, name: str, part: str) -> np.ndarray:
    if name not in pilot:
        remedy = {
            "died": "Add it, or fit a zero-adjusted comparator, which needs only dah.",
            "initial_stay": "With only DAH totals, use fit_comparator.",
            "care_days": "Add it, or pass care=None.",
        }
        raise InputError(f"The {part} part needs a column {name}, which the pilot lacks. {remedy[name]}")
    return pilot[name].to_numpy()

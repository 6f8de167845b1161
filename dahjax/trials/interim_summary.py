"""When a trial with interim looks stops, and how large it ends up."""

from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import pandas as pd

from dahjax.errors import InputError
from dahjax.runtime.printing import Printable
from dahjax.trials.design.design import Design
from dahjax.trials.engine.blocks import NOT_REJECTED, REJECTED
from dahjax.trials.power import power_table
from dahjax.trials.rates import Outcomes, ending_shares, rejection_rate, stage_shares
from dahjax.trials.scenarios import Scenarios
from dahjax.trials.simulation import Options, Simulation, checked_options, checked_sizes

_HYPOTHESES = ("null", "alternative")


@dataclass(frozen=True, eq=False, repr=False)
class InterimSummary(Printable):
    """The operating characteristics of a design with interim looks.

    `type1_error` ignores any futility rule, which is non-binding; all else obeys it. `looks` has each
    look's boundaries and its chance of a stop for efficacy or futility, under the null and the alternative.
    `final_sizes` has the chance of each final size `n` under each; with several treatments, `n` is the mean
    size of the trials that end at a look. `by_hypothesis` has what other options add under each, such as
    the overrun and the months that the trial lasts.
    """

    n: int
    power: float
    power_se: float
    type1_error: float
    type1_error_se: float
    type1_error_with_futility: float
    expected_n: float
    expected_n_null: float
    failed_trials: int
    trials: int
    seed: int
    looks: pd.DataFrame
    final_sizes: pd.DataFrame
    warnings: tuple[str, ...]
    by_hypothesis: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _blocks(self) -> list[str | pd.DataFrame]:
        counts = self.looks.filter(["n", "enrolled"]).astype("Int64").astype("string").fillna("")
        # A threshold such as 0.99209 needs more digits than a rate.
        thresholds = self.looks.filter(like="_probability").map("{:.5g}".format).replace("nan", "")
        return [
            f"Planned size {self.n:,}: power {self.power:.1%} (SE {self.power_se:.1%}), "
            f"type I error {self.type1_error:.2%} (SE {self.type1_error_se:.2%})",
            f"Expected size {self.expected_n:,.0f}, or {self.expected_n_null:,.0f} under the null",
            self.looks.assign(**counts, **thresholds).dropna(axis=1, how="all"),
            *([self.by_hypothesis.rename_axis("").reset_index()] if len(self.by_hypothesis) else []),
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]


def _looks(design: Design, outcomes: Outcomes) -> pd.DataFrame:
    endings = ending_shares(outcomes.tallies[0, :, 0, 0])
    if design.interim and design.interim._blinded:
        endings = np.stack([np.zeros((2, 2)), endings.sum(1)], axis=1)
    table = pd.DataFrame({name: values[0] for name, values in outcomes.by_look.items()})
    table.insert(0, "look", np.arange(len(table)) + 1)
    for hypothesis, shares in zip(_HYPOTHESES, endings, strict=True):
        table[f"{hypothesis}_efficacy"] = shares[:, REJECTED]
        table[f"{hypothesis}_futility"] = np.append(shares[:-1, NOT_REJECTED], np.nan)
    return table


def interim_summary(
    control: object, treated: object, *, n: int, **options: Unpack[Options]
) -> InterimSummary:
    """Power, type I error, stopping and final sizes of a trial planned at `n`, with the option `interim`."""
    design, run = checked_options(options, treated)
    if design.interim is None:
        raise InputError(
            "There is no interim look. Give interim=GroupSequential(...), Bayesian(...) or Reestimation(...)."
        )
    sizes = checked_sizes(design, n)
    if len(sizes) != 1:
        raise InputError(f"n has {len(sizes)} sizes. Give one, or use power for a table.")
    outcomes = Simulation.start(design, Scenarios.of_pair(design, control, treated), run, sizes).outcomes(
        sizes
    )
    table, tallies = power_table(outcomes, design, run), outcomes.tallies[0, :, 0, 0]
    enrolled, row = outcomes.enrolled[0, :, 0, 0], table.to_dict("records")[0]
    shares = [
        pd.Series(share, np.round(sizes).astype(np.int64), name=name).groupby(level=0).sum(min_count=1)
        for name, share, sizes in zip(_HYPOTHESES, stage_shares(tallies), enrolled, strict=True)
    ]
    return InterimSummary(
        **{str(name): value for name, value in row.items() if name not in outcomes.extras},
        type1_error_with_futility=float(rejection_rate(tallies[0])[0]),
        expected_n_null=float(outcomes.expected(outcomes.enrolled)[0, 0, 0, 0]),
        trials=run.trials,
        seed=run.seed,
        looks=_looks(design, outcomes),
        final_sizes=shares[0]
        .to_frame()
        .join(shares[1], how="outer")
        .fillna(0)
        .rename_axis("n")
        .reset_index(),
        warnings=table.attrs["warnings"],
        by_hypothesis=pd.DataFrame(
            [np.broadcast_to(values[0, :, 0, 0], 2) for values in outcomes.extras.values()],
            list(outcomes.extras),
            _HYPOTHESES,
        ),
    )

"""When a trial with interim looks stops, and how large it ends up."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from dahjax.errors import InputError
from dahjax.runtime.printing import Printable
from dahjax.trials.design.design import Design
from dahjax.trials.design.looks import GroupSequential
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
    `final_sizes` has the chance of each final size `n` under each.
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

    def _blocks(self) -> list[Any]:
        return [
            f"Planned size {self.n:,}: power {self.power:.1%} (SE {self.power_se:.1%}), "
            f"type I error {self.type1_error:.2%} (SE {self.type1_error_se:.2%})",
            f"Expected size {self.expected_n:,.0f}, or {self.expected_n_null:,.0f} under the null",
            self.looks.astype({"n": "Int64"}).astype({"n": "string"}).fillna({"n": ""}),
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]


def _looks(design: Design, outcomes: Outcomes) -> pd.DataFrame:
    endings, bounds = ending_shares(outcomes.tallies[0, :, 0, 0]), design.boundaries(design.alpha)
    if isinstance(design.interim, GroupSequential):
        sizes, futility = outcomes.stage_sizes[0], np.array([*design.interim._futility(), np.nan])
    else:
        # Nothing is tested at a blinded look, and the final size varies.
        sizes = np.array([np.floor(outcomes.sizes[0] * design.fractions[0] + 0.5), np.nan])
        endings = np.stack([np.zeros((2, 2)), endings.sum(1)], axis=1)
        bounds, futility = np.append(np.nan, bounds), np.full(2, np.nan)
    table = pd.DataFrame({"look": np.arange(len(sizes)) + 1, "n": sizes, "efficacy_z": bounds})
    table["futility_z"] = np.where(np.isfinite(futility), futility, np.nan)
    for hypothesis, shares in zip(_HYPOTHESES, endings, strict=True):
        table[f"{hypothesis}_efficacy"] = shares[:, REJECTED]
        table[f"{hypothesis}_futility"] = np.append(shares[:-1, NOT_REJECTED], np.nan)
    return table


def interim_summary(control: Any, treated: Any, *, n: int, **options: Unpack[Options]) -> InterimSummary:
    """Power, type I error, stopping and final sizes of a trial planned at `n`, with the option `interim`."""
    design, run = checked_options(options)
    if design.interim is None:
        raise InputError("There is no interim look. Give interim=GroupSequential(...) or Reestimation(...).")
    sizes = checked_sizes(design, n)
    if len(sizes) != 1:
        raise InputError(f"n has {len(sizes)} sizes. Give one, or use power for a table.")
    outcomes = Simulation.start(design, Scenarios.of_pair(design, control, treated), run, sizes).outcomes(
        sizes
    )
    table, tallies = power_table(outcomes, design, run), outcomes.tallies[0, :, 0, 0]
    shares = pd.DataFrame(stage_shares(tallies).T, columns=_HYPOTHESES)
    return InterimSummary(
        **table.to_dict("records")[0],
        type1_error_with_futility=float(rejection_rate(tallies[0])[0]),
        expected_n_null=float(stage_shares(tallies[0]) @ outcomes.stage_sizes[0]),
        trials=run.trials,
        seed=run.seed,
        looks=_looks(design, outcomes),
        final_sizes=shares.groupby(outcomes.stage_sizes[0]).sum(min_count=1).rename_axis("n").reset_index(),
        warnings=table.attrs["warnings"],
    )

"""Tallies of simulated trials as rates, with their Monte Carlo errors and what to warn of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from dahjax.trials.engine.blocks import FAILED, REJECTED

# The chance that a test of exactly nominal size is warned of, over a whole table.
_FALSE_ALARM = 0.002
_CONSERVATIVE = 0.75


@dataclass(frozen=True)
class Outcomes:
    """Tallies by (control arm, treated arm, alpha, size, stage, ending). Treated arm 0 is the null."""

    sizes: np.ndarray
    stage_sizes: np.ndarray  # (size, stage)
    tallies: np.ndarray
    ignoring_futility: np.ndarray

    def at(self, position: int) -> "Outcomes":
        """Those of one size."""
        one = slice(position, position + 1)
        tallies = self.tallies[:, :, :, one], self.ignoring_futility[:, :, :, one]
        return Outcomes(self.sizes[one], self.stage_sizes[one], *tallies)

    def columns(self, *, staged: bool) -> dict[str, np.ndarray]:
        """Each by (control arm, alternative, alpha, size). Failed trials count in no rate."""
        alternative, null = self.tallies[:, 1:], self.ignoring_futility[:, :1]
        columns: dict[str, Any] = {"n": self.sizes}
        columns["power"], columns["power_se"] = rejection_rate(alternative)
        columns["type1_error"], columns["type1_error_se"] = rejection_rate(null)
        if staged:
            columns["expected_n"] = np.sum(stage_shares(alternative) * self.stage_sizes, axis=-1)
        columns["failed_trials"] = alternative[..., FAILED].sum(-1) + null[..., FAILED].sum(-1)
        return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))

    def table(self, *, staged: bool) -> pd.DataFrame:
        return pd.DataFrame({name: values.ravel() for name, values in self.columns(staged=staged).items()})

    def size_faults(self, alphas: Any) -> tuple[np.ndarray, np.ndarray]:
        """By (control arm, alpha, size): whether the type I error is surely above alpha, or far below it."""
        null, alphas = self.ignoring_futility[:, 0], np.reshape(alphas, (-1, 1))
        rejected, trials = null[..., REJECTED].sum(-1), _completed(null)
        level = _FALSE_ALARM / rejected.size
        return (
            (rejected > 0) & (bdtrc(np.maximum(rejected - 1, 0), trials, alphas) < level),
            bdtr(rejected, trials, _CONSERVATIVE * alphas) < level,
        )

    def warnings(self, test: str, alphas: Any) -> tuple[str, ...]:
        rates, sentences = rejection_rate(self.ignoring_futility[:, 0])[0], []
        nominal = np.broadcast_to(np.reshape(alphas, (-1, 1)), rates.shape)
        verdicts = ("does not hold its size", np.argmax), ("is conservative, which costs power", np.argmin)
        for faulty, (verdict, pick) in zip(self.size_faults(alphas), verdicts, strict=True):
            if faulty.any():
                worst = tuple(np.argwhere(faulty)[pick((rates / nominal)[faulty])])
                sentences.append(
                    f"The test {test} {verdict}: its type I error is {rates[worst]:.2%} at "
                    f"n = {self.sizes[worst[-1]]:,}, against a nominal {100 * nominal[worst]:g}%."
                )
        if failed := self.tallies[..., FAILED].sum():
            sentences.append(
                f"The test {test} gave no p-value in {failed:,} of {self.tallies.sum():,} simulated trials. "
                "They are left out of the rates, and counted in failed_trials."
            )
        return tuple(sentences)


def _completed(tallies: np.ndarray) -> np.ndarray:
    return tallies[..., :FAILED].sum((-2, -1))


def _share(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.where(total > 0, count / np.maximum(total, 1), np.nan)


def rejection_rate(tallies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate over all stages, and its standard error."""
    rate = _share(tallies[..., REJECTED].sum(-1), _completed(tallies))
    return rate, np.sqrt(_share(rate * (1 - rate), _completed(tallies)))


def ending_shares(tallies: np.ndarray) -> np.ndarray:
    """The share of completed trials with each stage and ending."""
    return _share(tallies[..., :FAILED], _completed(tallies)[..., None, None])


def stage_shares(tallies: np.ndarray) -> np.ndarray:
    return ending_shares(tallies).sum(-1)

"""Tallies of simulated trials as rates, with their Monte Carlo errors and what to warn of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dahjax.distributions.tails import normal_quantile, surely_few
from dahjax.trials.engine.blocks import FAILED, REJECTED, Bounds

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
    # Columns for a table of looks, by (size, look).
    by_look: Mapping[str, np.ndarray] = field(default_factory=dict)
    # What options add: columns by (control arm, treated arm, alpha, size) or 1s, and warnings.
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    # The patients enrolled by each stage, if some of them have no outcome yet.
    recruited: np.ndarray | None = None
    # If arms stop on their own, the share of the trial's places that close at each look. The axes are
    # those of the tallies, with that look in place of the ending.
    closing: np.ndarray | None = None

    @classmethod
    def of_rules(cls, look_sizes: np.ndarray, tallies: np.ndarray, alphas: int, bounds: Bounds) -> "Outcomes":
        """From tallies and bounds with a rule for each alpha, and perhaps more that ignore futility."""
        efficacy, futility, centre = (np.broadcast_to(each[0, 0, :, 0], look_sizes.shape) for each in bounds)
        looks = {"efficacy_z": efficacy + centre, "futility_z": futility + centre}
        by_look = {"n": look_sizes} | {name: np.where(np.isfinite(z), z, np.nan) for name, z in looks.items()}
        return cls(look_sizes[:, -1], look_sizes, tallies[:, :, :alphas], tallies[:, :, -alphas:], by_look)

    @property
    def enrolled(self) -> np.ndarray:
        return self.patients(self.stage_sizes if self.recruited is None else self.recruited)

    def patients(self, by_stage: np.ndarray) -> np.ndarray:
        """Their mean in the trials that end at each stage, from their number if all arms get that far."""
        if self.closing is None:
            return np.broadcast_to(by_stage, self.tallies.shape[:-1])
        return np.sum(self.closing * by_stage[:, None, :], axis=-1)

    def expected(self, by_stage: np.ndarray) -> np.ndarray:
        """The mean over trials, by (control arm, treated arm, alpha, size)."""
        return np.sum(stage_shares(self.tallies) * by_stage, axis=-1)

    def at(self, position: int) -> "Outcomes":
        """Those of one size."""
        one = slice(position, position + 1)
        return replace(
            self,
            sizes=self.sizes[one],
            stage_sizes=self.stage_sizes[one],
            tallies=self.tallies[:, :, :, one],
            ignoring_futility=self.ignoring_futility[:, :, :, one],
            by_look={name: values[one] for name, values in self.by_look.items()},
            extras={name: values[..., one] for name, values in self.extras.items()},
            recruited=None if self.recruited is None else self.recruited[one],
            closing=None if self.closing is None else self.closing[:, :, :, one],
        )

    def columns(self, *, staged: bool) -> dict[str, np.ndarray]:
        """Each by (control arm, alternative, alpha, size). Failed trials count in no rate."""
        alternative, null = self.tallies[:, 1:], self.ignoring_futility[:, :1]
        columns: dict[str, np.ndarray] = {"n": self.sizes}
        columns["power"], columns["power_se"] = rejection_rate(alternative)
        columns["type1_error"], columns["type1_error_se"] = rejection_rate(null)
        if staged:
            columns["expected_n"] = self.expected(self.enrolled)[:, 1:]
        columns |= {name: values[:, values.shape[1] > 1 :] for name, values in self.extras.items()}
        columns["failed_trials"] = alternative[..., FAILED].sum(-1) + null[..., FAILED].sum(-1)
        return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))

    def table(self, *, staged: bool) -> pd.DataFrame:
        return pd.DataFrame({name: values.ravel() for name, values in self.columns(staged=staged).items()})

    def size_faults(self, alphas: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """By (control arm, alpha, size): whether the type I error is surely above alpha, or far below it."""
        null, alphas = self.ignoring_futility[:, 0], np.reshape(alphas, (-1, 1))
        rejected, trials = null[..., REJECTED].sum(-1), _completed(null)
        level = _FALSE_ALARM / rejected.size
        return (
            surely_few(trials - rejected, trials, 1 - alphas, level),
            surely_few(rejected, trials, _CONSERVATIVE * alphas, level),
        )

    def warnings(self, test: str, alphas: ArrayLike) -> tuple[str, ...]:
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
        return (*sentences, *self.falling_power(test), *self.cautions)

    def falling_power(self, test: str) -> Iterator[str]:
        """The largest fall in power from one size to a larger one, if chance cannot explain it."""
        order = np.argsort(self.sizes, kind="stable")
        alternative = self.tallies[:, 1:, :, order]
        power, trials = np.nan_to_num(rejection_rate(alternative)[0]), _completed(alternative)
        best = np.maximum.accumulate(power, axis=-1)
        # On the arcsine scale, a rate's variance is 1 / (4 trials) whatever the rate.
        falls = (np.arcsin(best**0.5) - np.arcsin(power**0.5)) * np.sqrt(2 * trials)
        *curve, later = np.unravel_index(np.argmax(falls), falls.shape)
        if falls.max() > -normal_quantile(_FALSE_ALARM / falls.size / len(order)):
            powers, sizes = power[tuple(curve)], self.sizes[order]
            earlier = np.argmax(powers[:later])
            yield (
                f"The power of the test {test} falls as the trial grows, from {powers[earlier]:.1%} at "
                f"n = {sizes[earlier]:,} to {powers[later]:.1%} at n = {sizes[later]:,}. So a larger "
                "trial is not a safer one: choose another test, or check the direction."
            )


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

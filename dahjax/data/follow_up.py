"""Follow-up that ends early: weights of one over the chance of still being followed.

Leaving out those who were lost, while keeping every known death, overstates mortality: a death on day 3 needs
three days of follow-up, and a survivor the whole window. Weighted, the share of deaths is Kaplan–Meier's.
Survivors all have one weight, so whatever describes survivors alone needs none.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dahjax.data.findings import counted

WEIGHT = "(follow-up weight)"
"""The column in which a table of patients carries its weights. No formula can name it by accident."""
ASSUMPTION = (
    "This assumes that being lost is unrelated to a patient's outlook, and that a death after the last "
    "contact would not be known."
)
# From this weight on, the lost outnumber the survivors who stand for them.
_HEAVY = 2


def weights_of(table: pd.DataFrame) -> np.ndarray:
    return table[WEIGHT].to_numpy() if WEIGHT in table else np.ones(len(table))


def tally(weights: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """For each row of `weights`, their sum over each of the `codes` in `0..size − 1`."""
    flat = codes + size * np.arange(len(weights))[:, None]
    return np.bincount(flat.ravel(), weights.ravel(), size * len(weights)).reshape(len(weights), size)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The patients whose outcome is known, and after them the `lost`.

    A day's deaths come before its losses, as in Kaplan–Meier.
    """

    window: int
    known_on: np.ndarray  # the day of death, or window + 1 for a survivor
    lost_on: np.ndarray  # the last day seen alive
    lost: pd.DataFrame

    def __len__(self) -> int:
        return len(self.known_on) + len(self.lost_on)

    def weights(self, times: np.ndarray | None = None) -> np.ndarray:
        """How many patients each one with an outcome stands for.

        `times` is (resamples, all patients): how often each was drawn. Each row gets weights of its own, for
        one copy of a patient.
        """
        if times is None:
            return self.weights(np.ones((1, len(self))))[0]
        stayed, lost = self._risk_sets(times)
        ratio = 1 + np.divide(lost, stayed, out=np.zeros_like(lost), where=stayed > 0)
        return np.cumprod(np.pad(ratio, ((0, 0), (1, 0)), constant_values=1), axis=1)[:, self.known_on]

    def resampled(self, random: np.random.Generator) -> np.ndarray:
        """The total weight of each patient with an outcome in one bootstrap resample of all patients."""
        times = np.bincount(random.integers(len(self), size=len(self)), minlength=len(self))[None]
        return (times[:, : len(self.known_on)] * self.weights(times))[0]

    def influence(self, scores: np.ndarray) -> np.ndarray:
        """(all patients, columns): what one more copy of each patient adds to the weighted sum of `scores`.

        That includes their effect on the others' weights. For mortality it gives Greenwood's variance.
        """
        weighted = self.weights()[:, None] * scores
        stayed, lost = (each[0, :, None] for each in self._risk_sets(np.ones((1, len(self)))))
        later = _after_each_day(tally(weighted.T, self.known_on, self.window + 2)).T
        if_lost = later / np.maximum(stayed + lost, 1)
        if_stayed = if_lost - later / np.maximum(stayed, 1)
        before = np.cumsum(np.pad(if_stayed, ((1, 0), (0, 0))), axis=0)
        return np.vstack([weighted + before[self.known_on], before[self.lost_on] + if_lost[self.lost_on]])

    def _risk_sets(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(resamples, days 0..window): how many are followed beyond each day, and how many lost on it."""
        known, lost = np.split(times, [len(self.known_on)], axis=1)
        losses = tally(lost, self.lost_on, self.window + 2)
        return _after_each_day(tally(known, self.known_on, self.window + 2) + losses), losses[:, :-1]

    @property
    def note(self) -> str:
        died, weights = self.known_on <= self.window, self.weights()
        mortality = np.average(died, weights=weights)
        heavy = (
            f" Each survivor who was followed to the end stands for {weights.max():.1f} patients, so much "
            "rests on that. If follow-up ended when patients went home, it is false, and both mortality and "
            "stays are far too high. If those last seen alive are known to have survived, drop the day of "
            "last contact."
        )
        return (
            f"Follow-up ended early for {counted(len(self.lost_on), 'patient')} of {len(self):,}. The others "
            f"are weighted to stand for them, which gives Kaplan–Meier's mortality of {mortality:.1%} "
            f"({died.mean():.1%} unweighted). {ASSUMPTION}{heavy * bool(weights.max() >= _HEAVY)}"
        )


def _after_each_day(by_day: np.ndarray) -> np.ndarray:
    return np.cumsum(by_day[:, :0:-1], axis=1)[:, ::-1]

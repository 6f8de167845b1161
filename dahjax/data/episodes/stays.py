"""Merging episodes into stays, and counting the days in them. Times are whole study days."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stays:
    """Unbroken runs of days away, `start <= day < stop`, in order of patient and time.

    Stay `i` is made of the episodes `episodes[bounds[i]:bounds[i + 1]]`.
    """

    patient: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    episodes: np.ndarray
    bounds: np.ndarray

    def days(self, patients: int) -> tuple[np.ndarray, np.ndarray]:
        """Each patient's initial stay and later days away."""
        lengths = self.stop - self.start
        initial = np.bincount(self.patient, lengths * (self.start == 0), patients).astype(np.int64)
        return initial, np.bincount(self.patient, lengths, patients).astype(np.int64) - initial


def merged_stays(patient: np.ndarray, start: np.ndarray, stop: np.ndarray, limit: np.ndarray) -> Stays:
    """Episodes clipped to `0..limit[patient]`, and joined where they overlap or touch."""
    start, stop = np.maximum(start, 0), np.minimum(stop, limit[patient])
    episodes = np.flatnonzero(start < stop)
    # With the patients laid end to end on one axis, a single sort and running maximum serve them all.
    span = int(limit.max(initial=0)) + 1
    offset = patient[episodes].astype(np.int64) * span
    start, stop = offset + start[episodes].astype(np.int64), offset + stop[episodes].astype(np.int64)
    order = np.argsort(start, kind="stable")
    start, reached = start[order], np.maximum.accumulate(stop[order])
    opens = np.ones(len(start), dtype=bool)
    opens[1:] = start[1:] > reached[:-1]
    bounds = np.append(np.flatnonzero(opens), len(start))
    owner, first_day = np.divmod(start[opens], span)
    return Stays(owner, first_day, reached[bounds[1:] - 1] % span, episodes[order], bounds)

"""What a fit says of its pilot's DAH totals, the one scale that all the models share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dahjax.data.follow_up import weights_of
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.prediction.patient_models import Assembly, patterns
from dahjax.fitting.prediction.population import pmfs_of

_PMFS_AT_ONCE = 2**14


def average_pmf(fit: Fit) -> np.ndarray:
    """The pmf of a patient drawn from the pilot, given their covariates and their own cluster's effects."""
    assembly, pilot = fit._usable(), fit._cohort.pilot
    pieces = _pieces(assembly, assembly.within_clusters(pilot, pilot.columns))
    return np.sum([counts @ pmfs for counts, _, pmfs in pieces], axis=0) / weights_of(pilot).sum()


def dah_log_likelihood(fit: Fit) -> float:
    """Σ log P(a patient's DAH | their covariates), however it arose. Random effects are averaged out."""
    pieces = _pieces(fit._usable(), fit._cohort.pilot)
    with np.errstate(divide="ignore"):
        total = sum(counts @ np.log(pmfs[np.arange(len(dah)), dah]) for counts, dah, pmfs in pieces)
    # Follow-up weights are scaled to add up to the effective number of patients.
    weights = weights_of(fit._cohort.pilot)
    return float(total * (weights.sum() / (weights @ weights)))


def _pieces(assembly: Assembly, pilot: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The count, DAH and pmf of each distinct kind of patient, a bounded number at a time."""
    distinct, inverse = patterns(pilot, [*assembly.inputs(pilot), "dah"])
    counts, dah = np.bincount(inverse, weights_of(pilot)), distinct["dah"].to_numpy()
    for first in range(0, len(distinct), _PMFS_AT_ONCE):
        rows = slice(first, first + _PMFS_AT_ONCE)
        yield counts[rows], dah[rows], pmfs_of(assembly, distinct.iloc[rows])

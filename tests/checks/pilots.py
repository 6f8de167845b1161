"""Pilots drawn with SciPy, and fits that several test files share. One window keeps compiling down."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import dahjax as dj

ENDPOINT = {"window": 90, "min_stay": 4}
DAYS = 86
ROOT = Path(__file__).parents[2]


def simulated_pilot():
    return pd.read_csv(ROOT / "examples" / "simulated_pilot.csv")


@cache
def comparison():
    return dj.compare(simulated_pilot(), **ENDPOINT, seed=1)


def pilot_fit():
    return comparison().fits["divide_and_conquer", 4]


def negative_binomial(mu, sigma):
    return stats.nbinom(1 / sigma, 1 / (1 + sigma * mu))


def heavily_censored(patients, seed):
    """Negative binomial extensions, of which about one in ten outlasts the window, and hurdle care."""
    random = np.random.default_rng(seed)
    frail = random.integers(2, size=patients)
    stay = 4 + np.minimum(negative_binomial(15 + 40 * frail, 1.2).rvs(random_state=random), DAYS)
    care, waiting = np.zeros(patients, int), (random.random(patients) < 0.1) & (stay < 90)
    while waiting.any():
        care[waiting] = stats.betabinom(90 - stay[waiting], 1.0, 6.0).rvs(random_state=random)
        waiting &= care == 0
    died = (random.random(patients) < 0.1).astype(int)
    return pd.DataFrame({"frail": frail, "died": died, "initial_stay": stay, "care_days": care})


def totals_from(model, patients, seed):
    """Only DAH and deaths, from one of the comparators with a minimum stay of 4 days."""
    random = np.random.default_rng(seed)
    days = np.arange(1, DAYS + 1)
    if model.startswith("flipped"):
        away = {
            "flipped_log_normal": stats.lognorm(1.0, scale=6),
            "flipped_poisson": stats.poisson(7),
            "flipped_negative_binomial": negative_binomial(12, 1.5),
        }[model].rvs(patients, random_state=random)
        dah = DAYS - np.minimum(np.round(away), DAYS).astype(int)
    else:
        weights = {
            "zero_adjusted_beta_binomial": stats.betabinom(DAYS, 4, 0.6).pmf(days),
            "zero_adjusted_beta": stats.beta(3, 0.5).pdf((days - 0.5) / DAYS),
        }[model]
        dah = random.choice(days, patients, p=weights / weights.sum())
    died = random.random(patients) < 0.05
    return pd.DataFrame({"dah": np.where(died, 0, dah), "died": died.astype(int)})

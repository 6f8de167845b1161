"""A simulated population, as dahjax's arms and as a plain NumPy simulation that shares no code with them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.models.mixture import Population

WINDOW, EFFECT = 14, -0.15
SHARES, STAYS, DEATHS = np.array([0.5, 0.3, 0.2]), np.array([2.0, 4.0, 8.0]), np.array([0.01, 0.02, 0.1])


class Peer(NamedTuple):
    """Severity acts strongly on the outcome, and the coin not at all."""

    control: dj.Mixture
    treated: dj.Mixture

    @staticmethod
    def trials(count, n, *, effect=EFFECT, allocation=1, switching=0.0):
        """Arm, severity, coin and days, by (trial, patient)."""
        random, shape = np.random.default_rng(n), (count, n)
        arm = np.broadcast_to(np.arange(n) % (1 + allocation) > 0, shape)
        severity, coin = random.choice(3, shape, p=SHARES), random.integers(2, size=shape)
        stay = 1 + random.poisson(
            STAYS[severity] * np.exp(effect * (arm ^ (random.random(shape) < switching)))
        )
        days = np.where(random.random(shape) < DEATHS[severity], 0, np.maximum(WINDOW - stay, 0))
        return arm, severity, coin, days

    @staticmethod
    def ancova(y, arm, *covariates):
        """The arm's coefficient, its HC2 error and the degrees of freedom."""
        x = np.column_stack([np.ones(len(y)), arm, *covariates])
        solver = np.linalg.solve(x.T @ x, x.T)
        residuals, leverages = y - x @ (solver @ y), np.einsum("ij,ji->i", x, solver)
        return solver[1] @ y, np.sqrt(solver[1] ** 2 @ (residuals**2 / (1 - leverages))), len(y) - x.shape[1]

    @staticmethod
    def agrees(rate, trials, rejections):
        """Within 3.5 standard errors of the difference."""
        other = np.mean(rejections)
        return abs(rate - other) < 3.5 * np.sqrt(other * (1 - other) * (1 / trials + 1 / len(rejections)))

    @staticmethod
    def z(fits, null=0.0):
        estimate, error, df = np.transpose(fits)
        return stats.norm.isf(stats.t.sf((estimate - null) / error, df))


@pytest.fixture(scope="session")
def peer():
    kinds = dj.DivideAndConquer(window=WINDOW, min_stay=1, p_death=DEATHS, extension=dj.Poisson(mu=STAYS))
    control, pattern = dj.Mixture(kinds, SHARES), np.arange(6) // 2
    patients = pd.DataFrame(
        {"severity": np.array(["mild", "moderate", "severe"])[pattern], "coin": [0, 1] * 3}
    )
    control._set("_population", Population(patients, pattern, ("severity",)))
    return Peer(control, control.shift({"extension.mu": EFFECT}))

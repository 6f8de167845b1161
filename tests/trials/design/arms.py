"""Small arms that the tests of design options share, so that their programs compile once."""

import numpy as np

import dahjax as dj

CONTROL = dj.DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=dj.Poisson(mu=6.0))
LOW, HIGH = (CONTROL.shift({"extension.mu": shift}) for shift in (-0.1, -0.17))
ONE_SIDED = {"alternative": "greater", "alpha": 0.025}


def pmfs(*arms):
    return [np.asarray(arm.pmf(), float) for arm in arms]


def assert_same_mean(found, values, trials=10_000):
    """A mean over `trials` against the mean of another simulation's `values`, within 4 standard errors."""
    error = np.std(values) * np.sqrt(1 / trials + 1 / len(values))
    assert abs(found - np.mean(values)) <= 4 * error

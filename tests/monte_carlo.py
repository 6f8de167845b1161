"""Comparing simulated rates within their standard errors."""

import numpy as np


def assert_rate(rate, expected, trials=10_000, *, reference_trials=np.inf):
    """Four standard errors of the difference: a true rate fails once in 16,000."""
    expected = np.asarray(expected, float)
    variance = np.maximum(expected * (1 - expected), 1 / trials) * (1 / trials + 1 / reference_trials)
    np.testing.assert_array_less(abs(np.asarray(rate) - expected), 4 * np.sqrt(variance))


class Pmf:
    """The least that an arm can be."""

    def __init__(self, *probabilities):
        self.probabilities = np.array(probabilities)

    def pmf(self):
        return self.probabilities

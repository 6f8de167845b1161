"""A simulated control arm that is consistent with the paper's, and its grid of sizes."""

import dahjax as dj

CONTROL = dj.DivideAndConquer(
    window=90,
    min_stay=4,
    p_death=0.01,
    extension=dj.PoissonInverseGaussian(mu=7.0, sigma=3.5),
    care=dj.Hurdle(dj.BetaBinomial(mu=0.12, sigma=0.15), p_zero=0.763),
)
# The midpoint for a median difference of 2 days.
TREATED = CONTROL.shift({"extension.mu": -0.89176503})
SIZES = range(100, 2001, 100)
TRIALS = 10_000

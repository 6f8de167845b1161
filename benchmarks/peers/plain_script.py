"""The README's job in NumPy and SciPy alone, tuned for time. Its one argument is the pilot's CSV file.

It imports no pandas, merges equal patients, starts each fit once and checks nothing.
"""

import sys

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import betaln, expit, gammaln, logit, ndtri

WINDOW, MIN_STAY, DIFFERENCE, POWER, TRIALS = 90, 4, 2, 0.9, 10_000
LIMIT, DAYS = WINDOW - MIN_STAY, np.arange(WINDOW + 1)


def extension_pmf(x):
    """Zero-inflated Poisson-inverse Gaussian, censored at the limit."""
    mu, sigma, zero = np.exp(x[0]).item(), np.exp(x[1]).item(), expit(x[2])
    spread = 1 + 2 * sigma * mu
    p = [np.exp((1 - spread**0.5) / sigma).item()]
    p.append(p[0] * mu / spread**0.5)
    for k in range(2, LIMIT):
        p.append(((spread - 1) * (1 - 1.5 / k) * p[-1] + mu * mu / (k * (k - 1)) * p[-2]) / spread)
    return (1 - zero) * np.array([*p, max(1 - sum(p), 1e-300)]) + zero * (DAYS[: LIMIT + 1] == 0)


def care_pmf(x, y, n):
    """Zero-adjusted beta-binomial."""
    a, b, zero = expit(x[0]) / np.exp(x[1]), expit(-x[0]) / np.exp(x[1]), expit(x[2])
    base = np.exp(
        gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1) + betaln(y + a, n - y + b) - betaln(a, b)
    )
    positive = -np.expm1(betaln(a, np.maximum(n, 1) + b) - betaln(a, b))
    return np.where(n == 0, 1, np.where(y == 0, zero, (1 - zero) * base / positive))


def fitted(chances, counts, start):
    return minimize(lambda x: -counts @ np.log(chances(x)), start, method="Nelder-Mead").x


pilot = np.genfromtxt(sys.argv[1], delimiter=",", names=True, usecols=("died", "initial_stay", "care_days"))
alive, death = pilot[pilot["died"] == 0], pilot["died"].mean()
extra, counts = np.unique(alive["initial_stay"].astype(int) - MIN_STAY, return_counts=True)
stay = fitted(lambda x: extension_pmf(x)[extra], counts, [np.log(np.average(extra, weights=counts)), 0, -2])
rows, counts = np.unique([alive["care_days"], WINDOW - alive["initial_stay"]], axis=1, return_counts=True)
care = fitted(lambda x: care_pmf(x, *rows), counts, [-2, -2, logit(np.mean(alive["care_days"] == 0))])
left = LIMIT - DAYS[: LIMIT + 1, None]
home = care_pmf(care, np.maximum(left - DAYS, 0), left) * (left >= DAYS)


def dah_pmf(shift):
    return (1 - death) * extension_pmf(stay + np.array([shift, 0, 0])) @ home + death * (DAYS == 0)


control = dah_pmf(0)
day = np.searchsorted(control.cumsum(), 0.5) + DIFFERENCE
treated = dah_pmf(np.mean([brentq(lambda c, d=d: dah_pmf(c)[:d].sum() - 0.5, -5, 0) for d in (day, day + 1)]))
random = np.random.default_rng(1)


def power(n):
    """Of the Mann-Whitney test with `n` patients an arm. The likeliest days go first, which is quicker."""
    first, second = (random.multinomial(n, pmf[LIMIT::-1], TRIALS) for pmf in (control, treated))
    pooled = (first + second).astype(float)
    excess = (second * (first.cumsum(1) - first / 2)).sum(1) - n * n / 2
    variance = n * n / 12 * (2 * n + 1 - (pooled * (pooled * pooled - 1)).sum(1) / (2 * n * (2 * n - 1)))
    return np.mean(abs(excess) - 0.5 > ndtri(0.975) * np.sqrt(variance))


low, high = 1, 128
while power(high) < POWER:
    low, high = high, 2 * high
while high - low > 1:
    middle = (low + high) // 2
    low, high = (middle, high) if power(middle) < POWER else (low, middle)
print(f"{2 * high} patients")

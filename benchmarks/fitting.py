"""Fitting and selection against gamlss's recorded times, statsmodels in the same run, and large cohorts.

Run as `python -m benchmarks.fitting [speed] [scale]`.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dahjax as dj
from benchmarks.timing import best_time, peak_memory_and_time, print_hardware
from dahjax.fitting.inference.bootstrap import refit_bootstrap

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
# Seconds that gamlss 5.5-0 took on two cores, at its default tolerance. They are not measured in this run.
GAMLSS = {200: 2.1, 2000: 3.2, "stepwise": 12.0}
SCOPE = "(age_over_50 + bmi_high + sex) * treatment + country"
ENDPOINT = {"window": 90, "min_stay": 4}
MU, SIGMA = "age_over_50 + treatment * bmi_high + sex + country", "treatment * bmi_high + sex + country"


def cohort(patients: int) -> pd.DataFrame:
    return pd.read_csv(REFERENCE / f"simulated_{patients}.csv")


def report(label: str, seconds: float, peer: str = "", peer_seconds: float = 0) -> None:
    comparison = f"{peer} {peer_seconds:.2f} s, ratio {peer_seconds / seconds:.1f}" if peer else ""
    print(f"{label:<48}{seconds:8.3f} s   {comparison}")


def against_gamlss() -> None:
    pilot = cohort(200)

    def search() -> dj.Fit:
        families = {"extension": ["ZIPIG"], "care": []}
        return dj.select(pilot, **ENDPOINT, terms=SCOPE, families=families)

    report("Stepwise ZIPIG, first call", best_time(search, 1), "gamlss", GAMLSS["stepwise"])
    report("Stepwise ZIPIG, warm", best_time(search, 3), "gamlss", GAMLSS["stepwise"])
    for patients in (200, 2000):
        table, part = cohort(patients), dj.Part("ZIPIG", mu=MU, sigma=SIGMA)
        seconds = best_time(lambda: dj.fit(table, **ENDPOINT, extension=part, care=None))  # noqa: B023
        report(f"ZIPIG, 16 coefficients, {patients} patients, warm", seconds, "gamlss", GAMLSS[patients])
    fit = dj.fit(pilot, **ENDPOINT)
    seconds = best_time(lambda: refit_bootstrap(fit, replicates=1000), 2)
    report("1,000 bootstrap refits of the default model", seconds)


def against_statsmodels() -> None:
    from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

    # statsmodels cannot censor, so the window is one that nobody reaches.
    random = np.random.default_rng(0)
    table = cohort(2000).drop(columns="care_days").assign(died=0, age=random.normal(size=2000))
    mean = np.exp(1.5 + 0.4 * table["sex"] - 0.3 * table["treatment"] + 0.2 * table["age"])
    table["initial_stay"] = random.negative_binomial(2, 2 / (2 + mean)) * (random.random(2000) > 0.25)
    part = dj.Part("ZINBI", mu="treatment + sex + age", p_zero="treatment")

    def ours() -> float:
        return dj.fit(table, window=365, extension=part).parts["extension"].log_likelihood

    def theirs() -> float:
        with warnings.catch_warnings(action="ignore"):
            formula = "initial_stay ~ treatment + sex + age"
            inflation = np.column_stack([np.ones(len(table)), table["treatment"]])
            model = ZeroInflatedNegativeBinomialP.from_formula(formula, table, exog_infl=inflation)
            return model.fit(maxiter=500, disp=False).llf

    print(f"\nZINBI log-likelihoods: dahjax {ours():.4f}, statsmodels {theirs():.4f}")
    report("ZINBI, 7 coefficients, 2000 patients, warm", best_time(ours), "statsmodels", best_time(theirs))


def large_cohort(patients: int) -> pd.DataFrame:
    """Every patient has their own age, so no rows merge."""
    age = np.random.default_rng(0).normal(65, 10, patients)
    return dj.Notacs().simulate(patients, seed=1).assign(age=age)


def fit_large(table: pd.DataFrame) -> None:
    extension = dj.Part("ZIPIG", mu=f"{MU} + age", sigma=SIGMA)
    care = dj.Part("ZABB", mu="extension + age", sigma="treatment", p_zero="extended + country")
    assert dj.fit(table, **ENDPOINT, extension=extension, care=care).converged


def scale() -> None:
    print("\nThe whole model with a continuous covariate")
    for patients in (10_000, 100_000):
        table = large_cohort(patients)
        fit_large(table)
        start = time.perf_counter()
        fit_large(table)
        seconds = time.perf_counter() - start
        report(f"{patients:,} patients, warm ({seconds / patients * 1e6:.0f} µs each)", seconds)
    source = "from benchmarks.fitting import *; fit_large(large_cohort(100_000))"
    print("100,000 patients in a fresh process: {:.0f} MB, {:.1f} s".format(*peak_memory_and_time(source)))


if __name__ == "__main__":
    print_hardware()
    sections = sys.argv[1:] or ["speed", "scale"]
    if "speed" in sections:
        against_gamlss()
        against_statsmodels()
    if "scale" in sections:
        scale()

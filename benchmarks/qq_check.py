"""The batched Q–Q check beside a plain NumPy loop, on the simulated pilot and on a larger one."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dahjax as dj
from benchmarks.timing import best_time, print_hardware
from dahjax.checks.qq import area_from_identity

ROOT = Path(__file__).parents[1]
PILOTS = ("examples/simulated_pilot.csv", "tests/reference/simulated_2000.csv")


def numpy_loop(fit, replicates=5000, probabilities=250, seed=0):
    """The paper's recipe, step by step: each resample's observed and simulated quantiles."""
    random, levels = np.random.default_rng(seed), np.arange(1, probabilities + 1) / (probabilities + 1)
    dah, cdfs = fit._cohort.pilot["dah"].to_numpy(), np.asarray(fit.predict(kind="pmf")).cumsum(axis=1)
    observed, simulated = np.empty((2, replicates, probabilities))
    for replicate in range(replicates):
        drawn = random.integers(len(dah), size=len(dah))
        new = (cdfs[drawn] < random.random((len(dah), 1))).sum(axis=1)
        observed[replicate], simulated[replicate] = np.quantile(dah[drawn], levels), np.quantile(new, levels)
    return observed, simulated


def numpy_check(fit):
    observed, simulated = numpy_loop(fit)
    envelope = np.quantile(simulated, [0.025, 0.975], axis=0)
    return area_from_identity(observed.mean(axis=0), simulated.mean(axis=0)), envelope


def main():
    print_hardware()
    rows = []
    for path in PILOTS:
        extension = dj.Part("ZIPIG", mu="treatment * bmi_high + country")
        fit = dj.fit(pd.read_csv(ROOT / path), window=90, min_stay=4, extension=extension)
        start = time.perf_counter()
        check = dj.qq_check(fit)
        first = time.perf_counter() - start
        discrepancy, _ = numpy_check(fit)
        warm, loop = best_time(partial(dj.qq_check, fit), 10), best_time(partial(numpy_check, fit), 2)
        times = {"first call (s)": first, "warm (s)": warm, "loop (s)": loop, "speed-up": loop / warm}
        areas = {"discrepancy": check.discrepancy, "its SE": check.discrepancy_se, "the loop's": discrepancy}
        rows.append({"patients": check.patients} | times | areas)
    print("5,000 resamples, 250 probabilities")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()

"""How often the size's interval covers the true size: `python -m benchmarks.accuracy.size_coverage [PILOTS
[REFITS]]`.

Pilots of 200 patients are simulated from the reference scenario and fitted with the default families. The
true size is that of the scenario itself: with the pilot's coefficient for the fixed rule, and with its own
for the recalibrated one.
"""

import sys
from functools import cache

import jax
import numpy as np
import pandas as pd

import dahjax as dj
from tests.scenario import CONTROL

TARGETS = {"median_difference": 2, "mean_difference": 3}


@cache
def true_size(coefficient: float) -> int:
    return dj.sample_size(CONTROL, CONTROL.shift({"extension.mu": coefficient})).n


def intervals(seed: int, replicates: int) -> list[dict]:
    patients = CONTROL.sample(jax.random.key(seed), 200)
    fit = dj.fit(pd.DataFrame(jax.device_get(patients._asdict())).astype(int), window=90, min_stay=4)
    rows = []
    for measure, target in TARGETS.items():
        try:
            effect = dj.calibrate(fit.model(), "extension.mu", **{measure: target})
            result = dj.size_uncertainty(fit, effect, replicates=replicates, seed=seed)
        except (dj.InputError, dj.FitError):
            continue
        truth = dj.calibrate(CONTROL, "extension.mu", **{measure: target})
        sizes = [true_size(effect.coefficient), true_size(truth.coefficient)]
        rows += result.table.assign(measure=measure, truth=sizes).to_dict("records")
    return rows


def main(pilots: int = 200, replicates: int = 100) -> None:
    table = pd.DataFrame([row for seed in range(pilots) for row in intervals(seed, replicates)])
    table = table.assign(below=table["truth"] < table["lower"], above=table["truth"] > table["upper"])
    summary = table.groupby(["measure", "rule"], sort=False).agg(
        pilots=("truth", "size"),
        **{name: (name, "median") for name in ("truth", "lower", "upper")},
        **{name: (name, "mean") for name in ("below", "above", "failed", "unreachable")},
    )
    coverage = 1 - summary["below"] - summary["above"]
    summary = summary.assign(coverage=coverage, se=np.sqrt(coverage * (1 - coverage) / summary["pilots"]))
    print(f"95% intervals from {replicates} refits of each of {pilots} simulated pilots; sizes are medians")
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The bootstrap of the sample size: `python -m benchmarks.uncertainty [accuracy]`.

Without an argument it times 1,000 refits with recalibration, beside a loop that fits, calibrates and
simulates each resample. With `accuracy` it compares scaled sizes with those simulated for the same refits.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dahjax as dj
from benchmarks.timing import best_time, print_hardware
from dahjax.analysis.registry import TESTS
from dahjax.fitting.inference.bootstrap import refit_bootstrap

PILOT = Path(__file__).parent.parent / "examples" / "simulated_pilot.csv"
ENDPOINT = {"window": 90, "min_stay": 4}
PERCENTILES = (2.5, 50, 97.5)


def speed(label: str, pilot: pd.DataFrame, **parts: dj.Part) -> None:
    def design(patients: pd.DataFrame) -> tuple:
        fit = dj.fit(patients, **ENDPOINT, **parts)
        effect = dj.calibrate(fit.model(), "extension.mu", mean_difference=3)
        return fit, dj.sample_size(effect.control, effect.treated)

    fit, _ = design(pilot)
    effect = dj.calibrate(fit.model(), "extension.mu", median_difference=2)
    ours = best_time(lambda: dj.size_uncertainty(fit, effect, replicates=1000), 2)
    resamples = [
        pilot.sample(frac=1, replace=True, random_state=seed, ignore_index=True) for seed in range(5)
    ]
    loop = best_time(lambda: [design(patients.drop(columns="id")) for patients in resamples], 2) * 200
    print(f"{label}: {ours:.1f} s for 1,000 refits; a loop takes {loop:.0f} s (from 5 refits)")


def scaling_errors(fit: dj.Fit, by: str | None, trials: int = 20_000, **design: object) -> dict[str, float]:
    """Scaled less simulated, for the refits at some percentiles of the recalibrated size."""
    control = fit.strata(by) if by else fit.model()
    effect = dj.calibrate(control, "extension.mu", median_difference=2)
    result = dj.size_uncertainty(fit, effect, replicates=200, strata=by, trials=trials, **design)
    models, _ = refit_bootstrap(fit, replicates=200, by=by)
    ranked = result.sizes.dropna().sort_values("recalibrated")
    errors = {"size": result.estimate}
    for percentile in PERCENTILES:
        row = ranked.iloc[int(percentile / 100 * len(ranked))]
        refit = jax.tree.map(lambda leaf, index=row.name: np.asarray(leaf[index]), models)
        size = dj.sample_size(
            refit, refit.shift({"extension.mu": row["coefficient"]}), trials=trials, **design
        )
        errors[f"{percentile:g}%"] = round(100 * (row["recalibrated"] / size.n - 1))
    return errors


def accuracy(pilot: pd.DataFrame) -> None:
    plain = dj.fit(pilot, **ENDPOINT)
    by_sex = dj.fit(pilot, **ENDPOINT, extension=dj.Part("PIG", mu="sex"))
    designs = {name: {"test": name} for name in TESTS} | {
        "proportional_odds": {"test": "proportional_odds", "trials": 4000},
        "parts": {"test": "parts", "trials": 4000},
        "2:1, dropout": {"allocation": 2, "dropout": dj.Dropout(0.15, odds_ratio=1.3)},
        "three looks": {"interim": dj.GroupSequential(looks=3, futility=0)},
    }
    print("The fit's size, and the error (%) of the scaled size at each percentile of the refits")
    for label, design in designs.items():
        fit, by = (by_sex, "sex") if label == "van_elteren" else (plain, None)
        print(f"{label:18}", scaling_errors(fit, by, **design), flush=True)


if __name__ == "__main__":
    print_hardware()
    patients = dj.read_pilot(PILOT)
    if sys.argv[1:] == ["accuracy"]:
        accuracy(patients)
    else:
        speed("No covariates", patients)
        speed("Six kinds of patient", patients, extension=dj.Part("ZIPIG", mu="sex + country"))

"""How fits of small simulated pilots end, and whether restarts find a higher maximum than was claimed.

Run as `python -m benchmarks.accuracy.small_pilots [PILOTS [MODEL ...]]`. Pilots are simulated from the
published
NOTACS model. The model "Table 2", with 26 coefficients, is far too large for them, and takes some minutes.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

import dahjax as dj
from benchmarks.timing import print_hardware
from dahjax.fitting.optimiser.newton import CONVERGED
from dahjax.fitting.parts.part_fit import pose
from dahjax.runtime.threads import in_threads

MODELS = {
    "default": {},
    "Table 2": {
        "extension": dj.Part(
            "ZIPIG",
            mu="age_over_50 + treatment * bmi_high + sex + country",
            sigma="treatment * bmi_high + sex + country",
        ),
        "care": dj.Part("ZABB", mu="extension", sigma="treatment + extended", p_zero="extended + country"),
    },
}
OUTCOMES = ["converged", "not converged", "with a boundary", "silent NaN", "disproved", "warned and beaten"]
RESTARTS, TOLERANCE = 8, 1e-3


def restart_gain(fit: dj.Fit, name: str, random: np.random.Generator) -> float:
    """How much higher a part's log-likelihood gets from starts that the fit itself never tried."""
    part = fit.parts[name]
    problem = pose(fit._cohort.outcome(name), part._response, part._designs)
    starts = problem.default_starts()[:1] + random.normal(size=(RESTARTS, len(problem.owner)))
    found = [each.log_likelihood for each in problem.solutions(starts) if each.status == CONVERGED]
    return max(found, default=-np.inf) - part.log_likelihood


def outcomes(pilot: pd.DataFrame, model: str, seed: int) -> list[str]:
    fit = dj.fit(pilot, window=90, min_stay=4, **MODELS[model])
    if not fit.converged:
        return ["not converged"]
    table, random = fit.coefficients, np.random.default_rng([1, seed])
    ordinary = table.loc[table["note"] == "", ["estimate", "std_error", "p_value"]]
    beaten = [name for name in ("extension", "care") if restart_gain(fit, name, random) > TOLERANCE]
    warned = [name for name in beaten if fit.parts[name].several_maxima]
    found = {
        "converged": True,
        "with a boundary": len(ordinary) < len(table),
        "silent NaN": not np.isfinite([fit.log_likelihood, *ordinary.to_numpy().ravel()]).all(),
        "disproved": len(beaten) > len(warned),
        "warned and beaten": bool(warned),
    }
    return [name for name, happened in found.items() if happened]


def count(patients: int, model: str, pilots: int) -> Counter[str]:
    cohort = dj.Notacs().simulate(patients * pilots, seed=patients)

    def one(number: int) -> list[str]:
        return outcomes(cohort.iloc[number * patients : (number + 1) * patients], model, number)

    return Counter(name for names in in_threads(one, range(pilots)) for name in names)


def main(pilots: int = 500, *models: str) -> None:
    print_hardware()
    counts = {(model, n): count(n, model, pilots) for model in models or ["default"] for n in (50, 200)}
    table = pd.DataFrame([[each[name] for name in OUTCOMES] for each in counts.values()], columns=OUTCOMES)
    print(f"{pilots} pilots a row, {RESTARTS} restarts a part. A crash would have ended this run.")
    print(table.set_index(pd.MultiIndex.from_tuples(counts, names=["model", "patients"])).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])

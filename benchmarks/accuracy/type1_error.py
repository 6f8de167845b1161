"""Each test's type I error on tied, skewed outcomes: `python -m benchmarks.accuracy.type1_error [TRIALS]`.

The histograms are NumPy's multinomial draws, so they owe nothing to the power engine. Both arms follow
the reference scenario's control arm. "van_elteren" has its treated arm as a second stratum, and "parts"
draws from the 2,000 simulated patients. For a margin, the scenario's arms swap places and the margin is
their true difference.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from dahjax.analysis.histogram import Histogram
from dahjax.analysis.joint_parts import parts_cell, parts_cells
from dahjax.analysis.registry import TESTS, ResolvedTest, resolve_test

REFERENCE = Path(__file__).parents[2] / "tests" / "reference"
BLOCK = 2_000


def null_hypothesis(name: str, on_margin: bool, allocation: float) -> tuple[ResolvedTest, np.ndarray]:
    """The test, and the cell probabilities of its control and treated arms."""
    scenario = json.loads((REFERENCE / "scenario.json").read_text())
    worse, better = np.array(scenario["control_pmf"]), np.array(scenario["treated_pmf"])
    resolved = resolve_test(name)
    if on_margin:
        margin = abs(resolved.true_effect(better, worse, allocation=allocation))
        return resolve_test(name, alternative="greater", margin=margin), np.stack([better, worse])
    if resolved.test.layout == "parts":
        cohort = pd.read_csv(REFERENCE / "simulated_2000.csv")
        cells = parts_cell(cohort["died"], cohort["initial_stay"], cohort["care_days"], 90)
        cell_pmf = np.bincount(cells, minlength=parts_cells(90)) / len(cohort)
    else:
        cell_pmf = np.stack([worse, better]) / 2 if resolved.test.layout == "strata" else worse
    return resolved, np.stack([cell_pmf, cell_pmf])


def type1_error(name: str, sizes: tuple[int, int], trials: int, *, on_margin: bool = False) -> float:
    """The share rejected at two-sided 5%, or at one-sided 2.5% on a margin. NaN if any test failed."""
    resolved, pmfs = null_hypothesis(name, on_margin, sizes[1] / sizes[0])
    statistic, rng = jax.jit(resolved), np.random.default_rng(0)

    def drawn(n: int, pmf: np.ndarray) -> Histogram:
        counts = rng.multinomial(n, pmf.ravel(), BLOCK).reshape(BLOCK, *pmf.shape)
        return Histogram(counts.cumsum(axis=-1, dtype=np.float32))

    z = np.concatenate([statistic(*map(drawn, sizes, pmfs)) for _ in range(trials // BLOCK)])
    return np.nan if np.isnan(z).any() else float(np.mean((z if on_margin else np.abs(z)) > ndtri(0.975)))


def main(trials: int) -> None:
    designs = [(10, 10), (50, 50), (125, 125), (500, 500), (40, 80)]
    cases = [(name, False) for name in TESTS] + [(name, True) for name in TESTS if TESTS[name].measure]
    rows = {
        name + " on its margin" * on_margin: {
            f"{sizes[0]} + {sizes[1]}": 100 * type1_error(name, sizes, trials, on_margin=on_margin)
            for sizes in designs
        }
        for name, on_margin in cases
    }
    print(f"Type I error (%) by control + treated patients, from {trials // BLOCK * BLOCK:,} trials")
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40_000)

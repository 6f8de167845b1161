"""Adjusted analyses against the unadjusted run and a statsmodels loop: python -m benchmarks.adjusted [trials]

Every run analyses `trials` trials of 300 patients under each of the null and the alternative. The loop is
timed on fewer and scaled. It draws with NumPy, and fits from a formula or, faster, from ready arrays.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import rankdata
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dahjax as dj
from benchmarks.timing import best_time, peak_memory_and_time, print_hardware
from dahjax.effects.kinds import kind_cells, kind_shares
from dahjax.models.mixture import Mixture

N = 300
CASES = {"few kinds": "sex + country", "continuous": "age + sex + country"}
TESTS = ("welch", "mann_whitney", "proportional_odds")


def arms() -> tuple[Mixture, Mixture]:
    """A fit to 200 simulated patients, who are given an age that goes with their stay."""
    pilot = dj.Notacs().simulate(200, treatment=0)
    pilot["age"] = 55 + 4 * np.log(pilot["initial_stay"]) + np.random.default_rng(0).normal(0, 8, len(pilot))
    control = dj.fit(pilot, window=90, min_stay=4, extension=dj.Part("PIG", mu="age + sex + country")).model()
    return control, control.shift({"extension.mu": -0.6})


def loop(pair: tuple[Mixture, Mixture], test: str, terms: str, formula: bool) -> Callable[[], float]:
    """One trial's simulation and p-value."""
    patients, pattern, *_ = pair[0]._population
    table = patients[terms.split(" + ")]
    matrix = pd.get_dummies(table, drop_first=True).to_numpy(float)
    cdfs = np.stack([kind_cells(arm).sum(1).cumsum(1)[pattern] for arm in pair])
    assert np.allclose(kind_shares(pair[0]), np.bincount(pattern) / len(pattern))
    random, arm = np.random.default_rng(0), np.arange(N) % 2

    def trial() -> float:
        rows = random.integers(len(table), size=N)
        days = (cdfs[arm, rows] < random.random(N)[:, None]).sum(1)
        if test == "proportional_odds":
            model = OrderedModel(days, np.column_stack([arm, matrix[rows]]), distr="logit")
            return model.fit(method="bfgs", maxiter=1_000, disp=False).pvalues[0]
        y = days if test == "welch" else rankdata(days)
        if formula:
            model = smf.ols(f"y ~ arm + {terms}", table.iloc[rows].assign(arm=arm, y=y))
            return model.fit(cov_type="HC2", use_t=True).pvalues["arm"]
        return (
            sm.OLS(y, np.column_stack([np.ones(N), arm, matrix[rows]]))
            .fit(cov_type="HC2", use_t=True)
            .pvalues[1]
        )

    return trial


def seconds_a_call(function: Callable[[], object], budget: float) -> float:
    function()
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < budget:
        function()
        calls += 1
    return (time.perf_counter() - start) / calls


def main(trials: int) -> None:
    print_hardware()
    pair, rows, budget = arms(), [], trials / 10_000

    def warm(test: str, adjust: str | None) -> float:
        dj.power(*pair, n=N, test=test, adjust=adjust, trials=1)
        return best_time(
            lambda: dj.power(*pair, n=N, test=test, adjust=adjust, trials=trials, progress=False), 3
        )

    for test in TESTS:
        plain = warm(test, None)
        for case, terms in CASES.items():
            seconds = warm(test, terms)
            row = {"test": test, "covariates": case, "seconds": seconds, "× unadjusted": seconds / plain}
            for name, formula in [("formula", True), ("array", False)][test == "proportional_odds" :]:
                row[f"{name} loop ÷ this"] = (
                    2 * trials * seconds_a_call(loop(pair, test, terms, formula), budget) / seconds
                )
            rows.append(row)
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:,.2f}".format))
    print(
        "\nTargets: loop ÷ this of 100 with few kinds and 20 if continuous; few kinds within 10 × unadjusted."
    )
    print("\nType I error in percent, nominal 5, with * where the result warns:")
    for test in TESTS:
        for n in (100, 1_000):
            table = dj.power(*pair, n=n, test=test, adjust=CASES["continuous"], trials=trials, progress=False)
            warned = "*" * any("type I error" in sentence for sentence in table.attrs["warnings"])
            rate, failed = table.at[0, "type1_error"], table.at[0, "failed_trials"]
            print(f"  {test}, n = {n:,}: {100 * rate:.1f}{warned}, {failed} failed")
    source = (
        f"import dahjax as dj; from benchmarks.adjusted import arms; pair = arms()\nfor test in {TESTS}:\n"
        f"    dj.power(*pair, n={N}, test=test, adjust={CASES['continuous']!r}, trials={trials})"
    )
    print(f"Peak memory, continuous, with the fit: {peak_memory_and_time(source)[0]:,.0f} MB (target 1,000).")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)

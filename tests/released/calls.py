"""Seeded calls written against release 629f6a9, each reduced to a few numbers.

`python tests/released/calls.py`, with that release installed, printed `numbers.json`. Add calls for a later
release in a file of their own, and never record these again.
"""

import json
import shutil
import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dahjax as dj

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
ENDPOINT = {"window": 90, "min_stay": 4}
RATES = ["n", "power", "type1_error", "failed_trials"]
RUN = {"trials": 1000, "seed": 12}
CARE = dj.Hurdle(dj.BetaBinomial(mu=0.12, sigma=0.15), p_zero=0.763)
STAY = dj.PoissonInverseGaussian(mu=7.0, sigma=3.5)
CONTROL = dj.DivideAndConquer(**ENDPOINT, p_death=0.01, extension=STAY, care=CARE)
ARMS = CONTROL, CONTROL.shift({"extension.mu": -0.6})
STRATA = dj.Strata({"a": CONTROL, "b": CONTROL.shift({"p_death": 2})}, shares=[2, 1])


def digest(values):
    """The count, the sum and a sum that depends on the order."""
    flat = np.nan_to_num(np.asarray(values, float).ravel(), nan=-1, posinf=-2, neginf=-3)
    return [flat.size, flat.sum(), flat @ np.sqrt(np.arange(flat.size))]


def fields(result, *names):
    return [getattr(result, name) for name in names]


@cache
def pilot():
    return dj.read_pilot(EXAMPLES / "simulated_pilot.csv")


@cache
def fitted(mu="1"):
    return dj.fit(pilot(), **ENDPOINT, extension=dj.Part("ZIPIG", mu=mu))


def episodes(call):
    return call(EXAMPLES / "simulated_episodes.csv", EXAMPLES / "simulated_patients.csv", window=90)


def power(arms=ARMS, n=(100, 250), **options):
    return dj.power(*arms, n=n, **RUN, **options)[RATES]


def interim(rule, **options):
    summary = dj.interim_summary(*ARMS, n=200, interim=rule, **RUN, **options)
    rates = fields(
        summary, "power", "type1_error", "type1_error_with_futility", "expected_n", "expected_n_null"
    )
    return [*rates, *digest(summary.looks), *digest(summary.final_sizes)]


def grid():
    vary = {"p_death": [0.01, 0.1]}
    table = dj.power_grid(CONTROL, "extension.mu", mean_difference=[2, 3], vary=vary, n=[100, 900], **RUN)
    return [*digest(table[RATES]), *dj.sizes_needed(table, power=0.8)["n"].fillna(0)]


def uncertainty():
    effect = dj.calibrate(fitted().model(), "extension.mu", mean_difference=3)
    return dj.size_uncertainty(fitted(), effect, replicates=40, **RUN).table[["lower", "median", "upper"]]


def sampled(model):
    return model.sample(jax.random.key(3), (50,)).dah


def summaries():
    stay = {0.25: 5, 0.5: 7, 0.75: 12}
    return dj.from_summaries(**ENDPOINT, mortality=0.01, stay_quantiles=stay).model.pmf()


def study(name):
    with tempfile.TemporaryDirectory() as folder:
        for file in [HERE / f"{name}.toml", *EXAMPLES.glob("*.csv")]:
            shutil.copy(file, folder)
        results = dj.run_study(Path(folder) / f"{name}.toml", out=Path(folder) / "out")
    numbers = [results.n, *digest(results.tables["power"][RATES])]
    columns = {
        "uncertainty": "median",
        "grid": "power",
        "tests": "power",
        "looks": "null_efficacy",
        "model_sizes": "n",
    }
    for table, column in columns.items():
        numbers += digest(results.tables[table][column].astype(float)) if table in results.tables else []
    return numbers


OUTCOMES = ["died", "initial_stay", "care_days"]
# Counts of simulated trials and patients, which must be the same to the last one.
EXACT = {
    "read_pilot": lambda: pilot()[OUTCOMES],
    "derive": lambda: episodes(dj.derive)[[*OUTCOMES, "dah"]],
    "audit_stays": lambda: episodes(dj.audit_stays).select_dtypes("number").astype(float),
    "sample": lambda: sampled(CONTROL),
    "sample of strata": lambda: sampled(STRATA),
    "sample of a mixture": lambda: sampled(dj.Notacs().model()),
    "sample of Flipped": lambda: sampled(
        dj.Flipped(**ENDPOINT, p_death=0.1, away=dj.DiscreteLogNormal(1.0, 1.0))
    ),
    "sample of ZeroAdjusted": lambda: sampled(dj.ZeroAdjusted(**ENDPOINT, home=CARE)),
    "sample of a distribution": lambda: dj.NegativeBinomial(5.0, 0.5).sample(jax.random.key(3), 30, (50,)),
    "Notacs.simulate": lambda: dj.Notacs().simulate(100, seed=3)[OUTCOMES],
    "Fit.simulate": lambda: fitted().simulate(pilot(), seed=3)["dah"],
    "power": power,
    "power of a large trial": lambda: power((CONTROL, CONTROL.shift({"extension.mu": -0.05})), 20_000),
    "power with dropout": lambda: power(allocation=2, dropout=dj.Dropout(0.1, odds_ratio=1.5)),
    "power with death worst": lambda: power(death_worst=True),
    "power with a margin": lambda: power(test="welch", alternative="greater", margin=2, alpha=0.025),
    "power with strata": lambda: power((STRATA, STRATA.shift({"extension.mu": -0.6})), test="van_elteren"),
    "compare_tests": lambda: dj.compare_tests(*ARMS, n=200, **RUN)[RATES],
    "sample_size": lambda: fields(
        dj.sample_size(*ARMS, **RUN), "n", "lower", "upper", "power", "type1_error"
    ),
    "group sequential": lambda: interim(dj.GroupSequential(looks=3, futility=0)),
    "re-estimation": lambda: interim(dj.Reestimation(max_n=500)),
    "power_grid": grid,
    "size_uncertainty": uncertainty,
    **{f"study {path.stem}": lambda name=path.stem: study(name) for path in sorted(HERE.glob("*.toml"))},
}
# Results of a search, which are the same within its tolerance.
CLOSE = {
    "fit": lambda: fitted("sex").summary().table[["estimate", "lower", "upper"]],
    "fit_comparator": lambda: dj.fit_comparator(pilot(), dj.COMPARATORS[0], **ENDPOINT).log_likelihood,
    "select": lambda: dj.select(pilot(), **ENDPOINT, terms="sex + treatment").log_likelihood,
    "likelihood_ratio_test": lambda: dj.likelihood_ratio_test(fitted(), fitted("sex")).statistic,
    "treatment_effect": lambda: (
        fitted("treatment").treatment_effect("treatment").table.select_dtypes("float")
    ),
    "residuals": lambda: pd.DataFrame(dj.residuals(fitted(), "extension", seed=3)).select_dtypes("float"),
    "qq_check": lambda: dj.qq_check(fitted(), replicates=200, seed=3).discrepancy,
    "compare": lambda: dj.compare(pilot(), **ENDPOINT, replicates=200, seed=3).table[["aic", "discrepancy"]],
    "from_summaries": summaries,
    "calibrate": lambda: fields(dj.calibrate(CONTROL, "extension.mu", median_difference=2), "lower", "upper"),
    "spending_boundaries": lambda: dj.spending_boundaries([0.3, 0.6, 1]),
    "mann_whitney": lambda: fields(dj.mann_whitney([5, 3, 9], [2, 4, 11]), "statistic", "p_value"),
    "analyse": lambda: dj.analyse(pilot(), arm="treatment", control=0, window=90)[
        ["estimate", "lower", "p_value"]
    ],
}


def numbers_of(name):
    values = (EXACT | CLOSE)[name]()
    return [float(f"{value:.12g}") for value in (values if isinstance(values, list) else digest(values))]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f'"{name}": {json.dumps(numbers_of(name))}' for name in EXACT | CLOSE) + "\n}")

"""Several arms, accrual and Bayesian looks against NumPy, warm; and the large-sample posterior's error.

Run: python -m benchmarks.designs
"""

from functools import partial

import numpy as np
from scipy import stats

import dahjax as dj
from benchmarks.peers import design_peer
from benchmarks.scenario import CONTROL, TREATED, TRIALS
from benchmarks.timing import best_time, print_hardware

AN_ARM = 150
ONE_SIDED = {"alternative": "greater", "alpha": 0.025, "trials": TRIALS}
PMFS = [np.asarray(arm.pmf(), float) for arm in (CONTROL, TREATED)]


def _peer(treatments: int, looks: int, **rule: object) -> None:
    """Under the null and the alternative, as dahjax does."""
    sizes = [AN_ARM * np.arange(1, looks + 1) // looks] * (treatments + 1)
    for treated in PMFS:
        design_peer.simulate([PMFS[0]] + [treated] * treatments, sizes, trials=TRIALS, **rule)


def speeds() -> None:
    looks, posterior = dj.GroupSequential(futility=0), design_peer.posterior_of_means(0, 3)
    sequential = {"efficacy": [[3.7, 2.5, 2.0]], "futility": 0}
    designs = {
        "two arms": (1, {}, 1, {"efficacy": [[1.96]]}),
        "3 arms, Dunnett": (2, {}, 1, {"efficacy": [[2.2]]}),
        "5 arms, Holm": (4, {"multiplicity": "holm"}, 1, {"efficacy": [[2.5], [2.4], [2.2], [1.96]]}),
        "3 arms, 3 looks": (2, {"interim": looks}, 3, sequential),
        "accrual, 3 looks": (1, {"interim": looks, "accrual": 20}, 3, sequential),
        "Bayesian, 5 looks": (1, {"interim": dj.Bayesian(looks=5)}, 5, {"efficacy": [[2.41] * 5]}),
        "the same, prior, Welch": (
            1,
            {"interim": dj.Bayesian(looks=5, prior_sd=3), "test": "welch"},
            5,
            {"efficacy": [[0.98] * 5], "evidence": posterior},
        ),
        "ratio margin": (
            1,
            {"test": "mean_ratio", "margin": 0.95},
            1,
            {
                "efficacy": [[1.96]],
                "evidence": lambda c, t: stats.ttest_ind(t, 0.95 * c, axis=1, equal_var=False)[0],
            },
        ),
    }
    print(f"{TRIALS:,} trials a hypothesis, {AN_ARM} patients an arm, warm")
    two_arms = 0.0
    for name, (treatments, options, count, rule) in designs.items():
        arms = [TREATED] * treatments
        ours = best_time(
            partial(dj.power, CONTROL, arms, n=AN_ARM * (treatments + 1), **ONE_SIDED, **options), 6
        )
        peer, two_arms = best_time(partial(_peer, treatments, count, **rule), 2), two_arms or ours
        print(f"{name:24} {ours:6.3f} s  {peer / ours:5.0f}x NumPy  {ours / two_arms:4.1f}x two arms' time")


def posterior_error(trials: int = 400, draws: int = 8_000) -> None:
    """Against the exact posterior of the arms' days under a Dirichlet prior of no weight."""
    stream = np.random.default_rng(0)
    print("\nLarge-sample less exact posterior probability of benefit: mean and 95th percentile of its size")
    for patients in (10, 25, 50, 150):
        errors: dict[str, list[float]] = {"welch": [], "mann_whitney": []}
        for _ in range(trials):
            control, treated = (stream.choice(len(pmf), (1, patients), p=pmf / pmf.sum()) for pmf in PMFS)
            seen = [np.unique(arm, return_counts=True) for arm in (control, treated)]
            (low, c), (high, t) = ((days, stream.dirichlet(counts, draws)) for days, counts in seen)
            difference, variance = design_peer.mean_and_variance(control, treated)
            errors["welch"].append(
                stats.norm.cdf(difference / variance**0.5)[0] - np.mean(t @ high > c @ low)
            )
            wins = np.mean(np.sum((t @ np.sign(high[:, None] - low)) * c, axis=1) > 0)
            errors["mann_whitney"].append(
                stats.norm.cdf(design_peer.mann_whitney_z(control, treated))[0] - wins
            )
        found = (
            f"{test} {np.mean(np.abs(e)):.3f}, {np.quantile(np.abs(e), 0.95):.3f}"
            for test, e in errors.items()
        )
        print(f"{patients:4} an arm:", "; ".join(found))


if __name__ == "__main__":
    print_hardware()
    speeds()
    posterior_error()

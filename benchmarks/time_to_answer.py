"""Whole processes, from the command to the answer, each paired with a run of its peer.

Usage: python -m benchmarks.time_to_answer [readme] [design] [large]
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.timing import Process, print_hardware, run_python

EXAMPLES = Path(__file__).parents[1] / "examples"
PILOT = str(EXAMPLES / "simulated_pilot.csv")
README_JOB = """
import sys, dahjax as dj
control = dj.fit(dj.read_pilot(sys.argv[1]), window=int(sys.argv[2]), min_stay=4).model()
effect = dj.calibrate(control, "extension.mu", median_difference=2)
print(dj.sample_size(control, effect.treated, power=0.9, seed=1))
"""
LARGE_STUDY = """
[model]
death = "age + sex"
extension = { mu = "age + sex + bmi_high + diabetes + country" }
care = { mu = "sex", p_zero = "diabetes + country" }
[control]
strata = "country"
"""


def plain_script() -> Process:
    return run_python([str(Path(__file__).parent / "peers" / "plain_script.py"), PILOT])


def dahjax(folder: Path, arguments: list[str], *, cached: bool) -> Process:
    if not cached:
        shutil.rmtree(folder / "cache", ignore_errors=True)
    settings = {
        "DAHJAX_CACHE_DIR": str(folder / "cache"),
        "DAHJAX_NO_CACHE": "",
        "JAX_COMPILATION_CACHE_DIR": "",
    }
    return run_python(arguments, settings)


def design(folder: Path, study: Path, *, cached: bool) -> Process:
    return dahjax(folder, ["-m", "dahjax", "design", str(study), "--out", str(folder / "out")], cached=cached)


def paired(name: str, ours: Callable[[], Process], peer: Callable[[], Process], pairs: int) -> list[Process]:
    """Prints a row of medians, and returns the last pair."""
    runs = [[ours(), peer()] for _ in range(pairs)]
    seconds, theirs = np.array([[run.seconds for run in pair] for pair in runs]).T
    cells = f"{np.median(seconds):.1f} | {runs[-1][0].megabytes:.0f} | {np.median(theirs):.1f}"
    print(f"| {name} | {cells} | {np.median(seconds / theirs):.1f}× |", flush=True)
    return runs[-1]


def time_readme(folder: Path) -> None:
    def job(window: int = 90, cached: bool = True) -> Process:
        return dahjax(folder, ["-c", README_JOB, PILOT, str(window)], cached=cached)

    first, plain = paired("The README's job, no cache", lambda: job(cached=False), plain_script, 3)
    again, _ = paired("the same, from the cache", job, plain_script, 7)
    windows = count(91)
    paired("the same with another window, against the cached run", lambda: job(next(windows)), job, 5)
    assert again.output == first.output, "The cache changed the answer."
    sizes = [int(run.output.split()[0]) for run in (first, plain)]
    assert abs(sizes[0] - sizes[1]) <= 24, f"The sizes {sizes} differ by more than their Monte Carlo error."


def time_design(folder: Path) -> None:
    study = EXAMPLES / "notacs.toml"
    paired(
        "`dahjax design` on the example, no cache",
        lambda: design(folder, study, cached=False),
        plain_script,
        3,
    )
    results = (folder / "out" / "results.json").read_bytes()
    paired("the same, from the cache", lambda: design(folder, study, cached=True), plain_script, 5)
    assert (folder / "out" / "results.json").read_bytes() == results, "The cache changed the results."


def write_large_study(folder: Path, patients: int = 5000) -> Path:
    """The example's study, on simulated patients with an age in years and four other covariates."""
    import jax
    import pandas as pd

    from benchmarks.scenario import CONTROL

    random = np.random.default_rng(1)
    table = pd.DataFrame(
        {name: random.integers(2, size=patients) for name in ("sex", "bmi_high", "diabetes")}
    )
    table["age"] = random.normal(65, 11, patients).round()
    table["country"] = random.choice(["UK", "AU", "NZ"], patients, p=[0.6, 0.3, 0.1])
    risk = ((table.age - 65) / 50 + (table.bmi_high + table.diabetes - 1) / 5).to_numpy()
    outcomes = CONTROL.shift({"extension.mu": risk, "p_death": risk}).sample(jax.random.key(1))
    table = table.assign(**{name: np.asarray(days, int) for name, days in outcomes._asdict().items()})
    table.drop(columns="dah").to_csv(folder / "simulated_pilot.csv", index=False)
    (folder / "large.toml").write_text((EXAMPLES / "notacs.toml").read_text() + LARGE_STUDY)
    return folder / "large.toml"


def time_large(folder: Path) -> None:
    study, example = write_large_study(folder), EXAMPLES / "notacs.toml"
    for name, cached in [
        ("5,000 patients with covariates and strata, no cache", False),
        ("the same, from the cache", True),
    ]:
        paired(
            f"{name}, against the example",
            lambda cached=cached: design(folder, study, cached=cached),
            lambda cached=cached: design(folder / "example", example, cached=cached),
            1,
        )


def main() -> None:
    print_hardware()
    print("| Job | Seconds | Peak MB | Its peer's seconds | Over its peer |\n| --- | --: | --: | --: | --: |")
    jobs = {"readme": time_readme, "design": time_design, "large": time_large}
    for name in sys.argv[1:] or jobs:
        with tempfile.TemporaryDirectory() as folder:
            jobs[name](Path(folder))


if __name__ == "__main__":
    main()

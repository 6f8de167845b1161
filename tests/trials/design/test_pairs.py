"""The manual's table of options, pair by pair: both act on the result, or the pair is refused by name."""

import re
import tomllib
from functools import cache
from itertools import combinations
from pathlib import Path

import pandas as pd
import pytest

import dahjax as dj
from dahjax.study.file.study_file import study_from

ROOT = Path(__file__).parents[3]
SECTION = (
    (ROOT / "docs/trials.md").read_text("utf-8").split("## Which options go together")[1].split("\n#")[0]
)
ROWS = [re.findall(r"`(\w+)`", line) for line in SECTION.splitlines() if line.startswith("|") and "`" in line]
REFUSED = {name: set(others) for name, *others in ROWS}
KEYWORDS = {
    "allocation": {"allocation": 2},
    "dropout": {"dropout": 0.2},
    "switching": {"switching": 0.1},
    "margin": {"margin": 0.9},
    "Strata": {},
    "mean_ratio": {"test": "mean_ratio"},
    "adjust": {"adjust": "sex"},
    "treatments": {},
    "clusters": {"clusters": dj.Clusters(size=20, icc=0.05)},
    "accrual": {"accrual": 40},
    "GroupSequential": {"interim": dj.GroupSequential(looks=2, spending="pocock")},
    "Bayesian": {"interim": dj.Bayesian(looks=2)},
    "Reestimation": {"interim": dj.Reestimation(max_n=900)},
}


@cache
def fitted():
    pilot = pd.read_csv(ROOT / "tests/reference/simulated_200.csv")
    return dj.fit(pilot, window=30, min_stay=4, extension=dj.Part("NBI", mu="sex + country"), care=None)


@cache
def table(*names):
    control = fitted().strata("country") if "Strata" in names else fitted().model()
    treated = control.shift({"extension.mu": -0.15})
    options = {"test": "welch", "alternative": "greater", "trials": 1024}
    for name in names:
        options |= KEYWORDS[name]
    return dj.power(control, [treated] * 2 if "treatments" in names else treated, n=480, **options)


def test_the_table_lists_every_option_and_reads_the_same_both_ways():
    assert list(REFUSED) == list(KEYWORDS)
    assert all(name in REFUSED[other] for name in REFUSED for other in REFUSED[name])


@pytest.mark.parametrize(("first", "second"), list(combinations(KEYWORDS, 2)))
@pytest.mark.slow
def test_a_pair_works_or_is_refused_by_name(first, second):
    if second not in REFUSED[first]:
        both = table(first, second)
        assert both.power.between(0.05, 1).all()
        assert not both.failed_trials.any()
        # Without a margin, the ratio of means is Welch's test.
        acting = [name for name in (first, second) if name != "mean_ratio" or "margin" in (first, second)]
        assert not any(both.equals(table(*{first, second} - {name})) for name in acting)
    elif "interim" in KEYWORDS[first]:
        # Python has one keyword for these, so only a study file can ask for both.
        keys = {"GroupSequential": "group_sequential", "Bayesian": "bayesian", "Reestimation": "reestimation"}
        sections = {keys[name]: {"max_n": 900} if name == "Reestimation" else {} for name in (first, second)}
        study = tomllib.loads((ROOT / "examples/no_pilot.toml").read_text("utf-8"))
        with pytest.raises(dj.InputError, match=f"(?s){keys[first]}.*{keys[second]}"):
            study_from(study | {"trial": sections}, "study.toml")
    else:
        with pytest.raises(dj.InputError) as refusal:
            table(first, second)
        for name in (first, second):
            assert re.search(
                f"{name}|interim" if "interim" in KEYWORDS[name] else name, str(refusal.value), re.I
            )

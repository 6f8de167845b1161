"""Every family for the stay, against SciPy's likelihoods."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.checks.stay_families import rank_stays
from dahjax.distributions.families import FAMILIES
from tests.checks.pilots import DAYS, ENDPOINT


@cache
def log_normal_pilot():
    random = np.random.default_rng(3)
    frail = random.integers(2, size=3000)
    extension = np.minimum(np.round(random.lognormal(1.5 + 0.4 * frail, 0.5)), DAYS).astype(int)
    return pd.DataFrame({"frail": frail, "died": random.random(3000) < 0.05, "initial_stay": 4 + extension})


def test_the_true_family_is_named_and_keeps_the_formula():
    pilot = log_normal_pilot()
    ranking = rank_stays(dj.fit(pilot, **ENDPOINT, extension=dj.Part("NBI", mu="frail")))
    assert set(ranking.stays) == set(FAMILIES)
    assert ranking.better == ranking.alike[0] == "LOGNO"
    assert ranking.refit("NBI") is ranking.fit
    better, alive = ranking.refit("LOGNO"), pilot[~pilot["died"]]
    mu, days = better.predict(alive, kind="parameters"), alive["initial_stay"] - 4
    law = stats.lognorm(mu["extension.sigma"], scale=np.exp(mu["extension.mu"]))
    expected = np.log(law.cdf(days + 0.5) - law.cdf(days - 0.5)).sum()
    assert ranking.table["aic"][0] == pytest.approx(6 - 2 * expected)
    assert better.parts["extension"].formulas == {"mu": "frail", "sigma": "1"}
    assert rank_stays(better, ["NBI", "PIG"]).better is None


def test_a_family_with_an_idle_parameter_is_no_other_reading():
    fit = dj.fit(log_normal_pilot(), **ENDPOINT)
    ranking = rank_stays(fit, ["PIG"])
    assert ranking.table["above_best"].tolist() == pytest.approx([0, 2], abs=1e-3)
    assert ranking.alike == ()


def test_select_and_compare_try_every_family_only_when_asked():
    pilot, every = log_normal_pilot()[["died", "initial_stay"]], {"extension": "all"}
    assert set(dj.select(pilot, **ENDPOINT).selection["family"]) == {"BI", "PIG", "ZIPIG", "NBI", "ZINBI"}
    chosen = dj.select(pilot, **ENDPOINT, families=every)
    assert set(chosen.selection["family"]) == set(FAMILIES)
    compared = dj.compare(pilot, **ENDPOINT, families=every).fits["divide_and_conquer", 4]
    assert compared.parts["extension"].family == chosen.parts["extension"].family == "LOGNO"
    with pytest.raises(dj.InputError, match="Leave one of them out"):
        dj.compare(pilot, **ENDPOINT, families=every, fit=chosen)

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dahjax as dj


@pytest.fixture(scope="module")
def short_stays():
    random = np.random.default_rng(0)
    arm = random.integers(2, size=600)
    protocol = 1 + np.digitize(random.logistic(size=600) + 0.8 * arm, [-1, 0, 1])
    extension = random.poisson(0.7, 600)
    stay = np.where(extension > 0, 4 + extension, protocol)
    return pd.DataFrame({"arm": arm, "died": 0, "initial_stay": stay})


def fitted(table, family, mu="arm", min_stay=4):
    parts = {"extension": dj.Part("PO"), "protocol": dj.Part(family, mu=mu)}
    return dj.fit(table, window=30, min_stay=min_stay, **parts)


def test_multinomial_matches_statsmodels(short_stays):
    table = short_stays.query("initial_stay <= 4")
    theirs = sm.MNLogit(4 - table["initial_stay"], sm.add_constant(table["arm"])).fit(disp=False)
    ours = fitted(short_stays, "multinomial").coefficients.query("part == 'protocol'")
    np.testing.assert_allclose(ours["estimate"], theirs.params.T[::-1].to_numpy().ravel(), atol=1e-4)
    np.testing.assert_allclose(ours["std_error"], theirs.bse.T[::-1].to_numpy().ravel(), atol=1e-4)


def test_ordinal_matches_statsmodels(short_stays):
    table = short_stays.query("initial_stay <= 4")
    theirs = OrderedModel(table["initial_stay"], table[["arm"]], distr="logit").fit(
        method="newton", disp=False
    )
    fit = fitted(short_stays, "ordinal")
    slope = fit.coefficients.query("term == 'arm'").iloc[0]
    assert fit.parts["protocol"].log_likelihood == pytest.approx(theirs.llf)
    assert (slope.estimate, slope.std_error) == pytest.approx((theirs.params["arm"], theirs.bse["arm"]), 1e-3)


def test_the_pmf_has_the_pilots_short_stays_and_survives_saving(short_stays, tmp_path):
    fitted(short_stays, "multinomial").save(tmp_path / "fit.json")
    fit, arm = dj.load_fit(tmp_path / "fit.json"), pd.DataFrame({"arm": [1]})
    pmf = fit.predict(arm, kind="pmf").to_numpy()[0, :25:-1]
    shares = np.bincount(short_stays.query("arm == 1 and initial_stay <= 4")["initial_stay"])
    np.testing.assert_allclose(pmf / pmf.sum(), shares / shares.sum(), atol=1e-5)
    assert fit.predict(arm, kind="parameters")["protocol.p_day_2"][0] == pytest.approx(pmf[2] / pmf.sum())


def test_a_protocol_stay_is_censored_at_the_patients_own_minimum(short_stays):
    floor = np.where(np.arange(600) % 2, 4, 3)
    stay = short_stays["initial_stay"]
    table = short_stays.assign(floor=floor, initial_stay=np.where(stay > 4, stay, np.minimum(stay, floor)))
    fit = fitted(table, "multinomial", "1", "floor")
    seen = table.query("initial_stay <= floor")
    chances = fit.predict(table[:1], kind="parameters").iloc[0]
    assert chances["protocol.p_day_1"] == pytest.approx(seen["initial_stay"].eq(1).mean(), 1e-4)
    long = seen.query("floor == 4 and initial_stay >= 3")["initial_stay"]
    assert chances["protocol.p_day_3"] / chances["protocol.p_day_4"] == pytest.approx(
        long.eq(3).sum() / long.eq(4).sum(), 1e-4
    )


def test_a_protocol_stay_that_never_varies_has_no_parameters(short_stays, tmp_path):
    table = short_stays.assign(initial_stay=short_stays["initial_stay"].clip(lower=4))
    fit = fitted(table, "ordinal")
    fit.save(tmp_path / "fit.json")
    assert fit.parts["protocol"].n_parameters == 0
    assert str(dj.load_fit(tmp_path / "fit.json")) == str(fit)
    assert fit.model().protocol.probabilities.tolist() == [0, 0, 0, 0, 1]

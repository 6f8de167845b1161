import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

import dahjax as dj
from dahjax.fitting.random_effects import maximising as search
from dahjax.fitting.random_effects.variances import components_of
from tests.fitting.random_effects.clustered import BY_HOSPITAL, WINDOW, clustered_pilot

STAY = dj.Part("NBI", mu=f"treatment + {BY_HOSPITAL}")


def fitted(pilot, **changes):
    return dj.fit(pilot, window=WINDOW, **{"extension": dj.Part("NBI"), "care": None} | changes)


@pytest.mark.parametrize("number", [0, 1])
def test_agrees_with_glmmtmb(real_data, reference, number):
    case = json.loads((reference / "fits.json").read_text())["glmmTMB"][number]
    pilot = pd.read_csv(real_data / case["data"]).rename(columns={"los": "initial_stay"}).assign(died=0)
    part = dj.Part(case["family"], **case["formulas"])
    fit = dj.fit(pilot, window=case["window"], min_stay=case["min_stay"], extension=part)
    assert fit.converged
    assert fit.parts["extension"].log_likelihood == pytest.approx(case["log_likelihood"], abs=0.05)
    estimates = fit.coefficients.query("part == 'extension'")["estimate"]
    np.testing.assert_allclose(estimates, [*case["mu"].values(), np.log(case["sigma"])], atol=1e-4)
    expected = np.hstack([case["random_sd"], case["random_correlation"][0][1:]])
    np.testing.assert_allclose(fit.random_effects["estimate"], expected, atol=1e-4)


def test_tiny_clusters_get_the_estimates_and_errors_of_the_exact_likelihood():
    pilot = clustered_pilot(1, clusters=200, size=3, sds=(2, 0, 0))[0]
    deaths, u = pilot.groupby("hospital")["died"].sum().to_numpy()[:, None], np.linspace(-8, 8, 401)

    def loss(point):
        p = expit(point[0] + point[1] * u)
        return -np.log((p**deaths * (1 - p) ** (3 - deaths)) @ stats.norm.pdf(u) * (u[1] - u[0])).sum()

    exact = optimize.minimize(loss, [-1, 1])
    fit = fitted(pilot, death=BY_HOSPITAL)
    found = pd.concat([fit.coefficients.query("part == 'death'"), fit.random_effects])
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(exact.x, loss))))
    assert "adaptive quadrature" in str(fit)
    assert fit.parts["death"].log_likelihood == pytest.approx(-exact.fun, abs=0.01)
    assert np.abs((found["estimate"] - exact.x) / errors).max() < 0.05
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.02)


@pytest.mark.slow
def test_effects_correlated_across_parts_are_recovered():
    sds, correlation = (0.8, 0.4, 0.5), np.array([[1, 0.6, -0.3], [0.6, 1, -0.5], [-0.3, -0.5, 1]])
    pilot, effects = clustered_pilot(0, clusters=100, size=30, sds=sds, correlation=correlation)
    parts = {"death": BY_HOSPITAL, "extension": STAY, "care": dj.Part("BI", mu=BY_HOSPITAL)}
    fit = fitted(pilot, **parts, correlated=True)
    table = fit.random_effects
    assert fit.warnings == ()
    assert table["std_error"].max() < 0.15
    assert (abs(table["estimate"] - [*sds, 0.6, -0.3, -0.5]) < 3 * table["std_error"]).all()
    coefficients = fit.coefficients
    truth = [-1.5, 1.5, -0.3, np.log(1 / 4), -3]
    assert (abs(coefficients["estimate"] - truth) < 3 * coefficients["std_error"]).all()
    # The modes miss the true effects by about their stated errors: 0.07 is the error of an SD of 100.
    misses = (fit.cluster_effects["estimate"] - effects.ravel()) / fit.cluster_effects["std_error"]
    np.testing.assert_allclose(misses.to_numpy().reshape(-1, 3).std(axis=0), 1, atol=3 * 0.07)

    independent = fitted(pilot, **parts)
    test = dj.likelihood_ratio_test(independent, fit)
    assert (test.df, test.warnings) == (3, ())
    assert test.p_value < 1e-4


def test_identical_clusters_put_the_sd_on_its_boundary():
    one = clustered_pilot(2, clusters=1, size=40)[0]
    pilot = pd.concat([one.assign(hospital=number) for number in range(12)], ignore_index=True)
    fit, plain = fitted(pilot, extension=STAY), fitted(pilot, extension=dj.Part("NBI", mu="treatment"))
    (row,) = fit.random_effects.itertuples()
    assert (fit.converged, row.estimate, row.note) == (True, 0, "boundary")
    assert np.isnan(row.std_error)
    assert "boundary of 0" in fit.warnings[-1]
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(fit.coefficients["std_error"], plain.coefficients["std_error"], rtol=1e-3)
    assert dj.likelihood_ratio_test(plain, fit).p_value > 0.99


def test_a_part_without_events_has_no_variance():
    fit = fitted(clustered_pilot(3, clusters=6, size=20)[0].assign(died=0), death=BY_HOSPITAL)
    assert fit.converged
    assert fit.random_effects[["estimate", "note"]].to_numpy().tolist() == [[0, "boundary"]]
    assert any("only 6 clusters" in warning for warning in fit.warnings)


def test_an_sd_that_moves_along_a_flat_direction_is_unidentified():
    spread = np.zeros((2, 2, 2))
    spread[0, 0, 0], spread[1, 1, 1] = 0.1, 100
    none = np.zeros((2, 2), bool)
    known, unknown = components_of(0.5 * np.eye(2), spread, np.array([False, True]), none, none[0])
    assert (known.std_error, known.note, unknown.note) == (pytest.approx(0.1), "", "unidentified")


def test_neither_units_nor_the_order_of_patients_matter():
    pilot = clustered_pilot(5, clusters=20, size=40, slope_sd=0.4)[0]
    part = dj.Part("NBI", mu="treatment + (1 + treatment | hospital)")
    moved = pilot.assign(treatment=2020 + 1e3 * pilot["treatment"]).sample(frac=1, random_state=0)
    fit, other = fitted(pilot, extension=part), fitted(moved, extension=part)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    slopes = [each.random_effects.loc[1, ["estimate", "std_error"]].astype(float) for each in (fit, other)]
    np.testing.assert_allclose(slopes[0], 1e3 * slopes[1], rtol=1e-3)


@pytest.mark.parametrize("seed", [0, 20])
def test_a_false_peak_of_laplaces_method_is_not_taken(seed):
    pilot = clustered_pilot(seed, clusters=5, size=10, sds=(0.5, 0.3, 0.3))[0]
    part = dj.Part("ZINBI", mu="treatment + (1 + treatment | hospital)", p_zero=BY_HOSPITAL)
    fit, plain = fitted(pilot, extension=part), fitted(pilot, extension=dj.Part("ZINBI", mu="treatment"))
    assert fit.converged
    assert fit.log_likelihood > plain.log_likelihood - 1e-4


def test_a_search_cut_short_says_so_and_gives_no_model(monkeypatch):
    monkeypatch.setattr(search, "_STEERED_ITERATIONS", 0)
    monkeypatch.setattr(search, "_EXACT_ITERATIONS", 1)
    fit = fitted(clustered_pilot(6, clusters=12, size=20)[0], extension=STAY)
    assert fit.parts["extension"].status == "iteration limit"
    assert fit.random_effects["note"].tolist() == ["not converged"]
    assert fit.random_effects["std_error"].isna().all()
    with pytest.raises(dj.FitError):
        fit.model()


@pytest.mark.parametrize(("budget", "warning"), [("FIT", "is rough"), ("CHECK", "could not be checked")])
def test_an_integral_beyond_the_budget_is_named(monkeypatch, budget, warning):
    monkeypatch.setattr(search, f"_CELLS_TO_{budget}", 0)
    monkeypatch.setattr(search, f"_NODES_TO_{budget}", 1)
    fit = fitted(clustered_pilot(1, clusters=200, size=3, sds=(2, 0, 0))[0], death=BY_HOSPITAL)
    assert any(warning in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"death": "(1 | hospitl)"}, "Did you mean 'hospital'"),
        ({"death": "(1 | dah)"}, "is an outcome"),
        ({"death": "(1 | gappy)"}, "gappy is missing"),
        ({"death": "(1 | same)"}, "two or more clusters"),
        ({"death": "(1 | id)"}, "more patients than clusters"),
        ({"death": "(1 + large | hospital)"}, "cannot tell apart"),
        ({"death": "(0 | hospital)"}, "0 random effects"),
        ({"death": "(1 + same | hospital)"}, "constant or a combination"),
        ({"death": "(1 | treatment)", "extension": STAY}, "one grouping column"),
        ({"extension": STAY, "correlated": True}, "two or more formulas"),
        ({"extension": STAY, "correlated": "yes"}, "True or False"),
    ],
)
def test_refusals(changes, message):
    pilot = clustered_pilot(0, clusters=4, size=10)[0]
    pilot = pilot.assign(id=range(40), large=np.arange(40) // 20)
    with pytest.raises(dj.InputError, match=message):
        fitted(pilot.assign(same=1, gappy=pilot["hospital"].shift()), **changes)

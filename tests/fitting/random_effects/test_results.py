"""Whatever is asked of a fit takes account of its random effects."""

import json

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import dahjax as dj
from dahjax.checks.residuals import part_cdf_bounds
from dahjax.fitting.inference.bootstrap import refit_bootstrap
from dahjax.fitting.random_effects.quadrature import population_rule
from tests.fitting.random_effects.clustered import BY_HOSPITAL, WINDOW, clustered_pilot

pytestmark = pytest.mark.usefixtures("x64")
STAY = dj.Part("NBI", mu=f"treatment + {BY_HOSPITAL}")


def fitted(pilot):
    return dj.fit(pilot, window=WINDOW, death=BY_HOSPITAL, extension=STAY, care=None, correlated=True)


@pytest.fixture(scope="module")
def pilot():
    correlation = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    return clustered_pilot(0, clusters=14, size=50, sds=(0.8, 0.5, 0.4), correlation=correlation)[0]


@pytest.fixture(scope="module")
def fit(pilot):
    return fitted(pilot)


def control_pmfs(fit, effects):
    """From SciPy, for each row of effects on death and on the stay."""
    death, intercept, _, log_sigma = fit.coefficients["estimate"]
    size, mean = np.exp(-log_sigma), np.exp(intercept + effects[:, 1:])
    home = stats.nbinom.pmf(np.arange(WINDOW - 1, -1, -1), size, size / (size + mean))
    home *= expit(-death - effects[:, :1])
    return np.column_stack([1 - home.sum(axis=1), home])


def modes(fit):
    return fit.cluster_effects["estimate"].to_numpy().reshape(14, 2)


def test_the_model_averages_over_new_clusters(fit, pilot):
    first, second, r = fit.random_effects["estimate"]
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), -1).reshape(-1, 2)
    weights = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(grid)
    expected = weights @ control_pmfs(fit, grid * [first, second]) / weights.sum()
    np.testing.assert_allclose(fit.model(treatment=0).pmf(), expected, atol=1e-5)
    predicted = fit.predict(pilot[["treatment"]], kind="pmf")[pilot["treatment"] == 0]
    np.testing.assert_allclose(predicted.iloc[0], expected, atol=1e-5)


def test_a_named_cluster_has_its_own_effects(fit, pilot):
    expected = control_pmfs(fit, modes(fit))
    strata = fit.strata("hospital", treatment=0)
    assert strata.labels == tuple(sorted(set(pilot["hospital"])))
    np.testing.assert_allclose([model.pmf() for model in strata.models], expected, atol=1e-10)
    np.testing.assert_allclose(fit.model(treatment=0, hospital="H003").pmf(), expected[3], atol=1e-10)
    np.testing.assert_allclose(fit.predict(kind="pmf", treatment=0)[::50], expected, atol=1e-10)
    with pytest.raises(dj.InputError, match="not among the clusters"):
        fit.predict(pilot.assign(hospital="elsewhere"))


def test_parameters_and_residuals_are_those_of_the_patients_own_cluster(fit, pilot):
    death = fit.coefficients["estimate"][0]
    own = expit(death + modes(fit)[:, 0]).repeat(50)
    np.testing.assert_allclose(fit.predict(kind="parameters")["p_death"], own)
    np.testing.assert_allclose(fit.predict(pilot[["treatment"]], kind="parameters")["p_death"], expit(death))
    np.testing.assert_allclose(part_cdf_bounds(fit, "death")["upper"], np.where(pilot["died"], 1, 1 - own))


def test_simulation_shares_a_draw_within_a_cluster(fit):
    patients = clustered_pilot(1, clusters=300, size=50)[0][["hospital"]].assign(treatment=0)
    cohort = fit.simulate(patients, seed=1)
    assert list(cohort) == ["hospital", "treatment", "died", "initial_stay", "dah"]
    refit = dj.fit(cohort, window=WINDOW, extension=dj.Part("NBI", mu=BY_HOSPITAL)).random_effects.iloc[0]
    assert abs(refit["estimate"] - fit.random_effects["estimate"][1]) < 3 * refit["std_error"]
    for table, fixed in [(patients[["treatment"]], {}), (patients, {"hospital": "H003"})]:
        dah = fit.simulate(table, seed=2, **fixed)["dah"]
        assert abs(dah.mean() - fit.model(treatment=0, **fixed).mean()) < 4 * dah.sem()
    assert set(fit.simulate(500)["hospital"]) == set(fit.cluster_effects["cluster"])


def test_a_saved_fit_gives_the_same_results(fit, pilot, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = dj.load_fit(tmp_path / "fit.json")
    assert (str(loaded), loaded.to_json()) == (str(fit), fit.to_json())
    assert "extension.mu (Intercept)" in loaded._repr_html_()
    assert loaded.predict(pilot).equals(fit.predict(pilot))
    assert loaded.simulate(20).equals(fit.simulate(20))


@pytest.mark.parametrize("change", [None, {"group": "ward"}, {"modes": [[0, 0]]}, {"pmf_orders": [3]}])
def test_damaged_random_effects_are_refused(fit, tmp_path, change):
    document = json.loads(fit.to_json())
    document["random_effects"] = change and document["random_effects"] | change
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(dj.InputError, match="damaged"):
        dj.load_fit(tmp_path / "fit.json")


def test_a_bootstrap_replicate_is_the_fit_to_resampled_clusters(fit, pilot):
    models, converged = refit_bootstrap(fit, replicates=2, seed=3, fixed={"treatment": 0})
    drawn = np.random.default_rng([3, 0]).integers(14, size=(2, 14))[1]
    resample = pilot.iloc[(50 * drawn[:, None] + np.arange(50)).ravel()].assign(hospital=np.arange(700) // 50)
    expected = fitted(resample).model(treatment=0).pmf()
    assert converged.all()
    assert abs(expected - fit.model(treatment=0).pmf()).max() > 5e-3
    np.testing.assert_allclose(jax.tree.map(lambda leaf: leaf[1], models).pmf(), expected, atol=5e-4)
    with pytest.raises(dj.InputError, match="whole clusters"):
        refit_bootstrap(fit, replicates=2, by="hospital")


def test_bootstrap_strata_by_a_covariate_average_over_clusters(fit):
    strata, _ = refit_bootstrap(fit, replicates=1, by="treatment")
    treated, _ = refit_bootstrap(fit, replicates=1, fixed={"treatment": 1})
    strata, treated = jax.tree.map(lambda leaf: leaf[0], (strata, treated))
    assert strata.shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(strata.models[1].pmf(), treated.pmf(), atol=1e-12)


def test_a_treatment_effect_allows_for_the_uncertain_sd():
    pilot = clustered_pilot(2, clusters=15, size=40, sds=(1.5, 0, 0))[0].assign(initial_stay=1)
    pilot["died"] *= (pilot["treatment"] == 0) | (pilot.index % 4 == 0)
    fit = dj.fit(pilot, window=WINDOW, death=f"treatment + {BY_HOSPITAL}", extension=dj.Part("PO"), care=None)
    u = np.linspace(-8, 8, 401)
    weights = stats.norm.pdf(u) / stats.norm.pdf(u).sum()
    treated, died = (pilot[name].to_numpy()[:, None] for name in ("treatment", "died"))

    def loss(point):
        terms = stats.bernoulli.logpmf(died, expit(point[0] + point[1] * treated + point[2] * u))
        return -np.log(np.exp(terms.reshape(15, 40, -1).sum(axis=1)) @ weights).sum()

    def lives_saved(point):
        return (expit(point[0] + point[2] * u) - expit(point[0] + point[1] + point[2] * u)) @ weights

    point = np.array([*fit.coefficients["estimate"][:2], *fit.random_effects["estimate"]])
    slope = approx_fprime(point, lives_saved)
    error = np.sqrt(slope @ np.linalg.solve(approx_hess(point, loss), slope))
    mean = fit.treatment_effect("treatment").table.iloc[0]
    assert mean["difference"] == pytest.approx((WINDOW - 1) * lives_saved(point), rel=1e-3)
    assert mean["std_error"] == pytest.approx((WINDOW - 1) * error, rel=0.01)


def test_a_random_slope_on_the_link_from_stay_to_care(pilot):
    care = dj.Part("BI", mu="extension + (1 + extension | hospital)")
    fit = dj.fit(pilot, window=WINDOW, extension=dj.Part("NBI"), care=care)
    intercept, slope = fit.coefficients.query("part == 'care'")["estimate"]
    own = modes(fit).repeat(50, axis=0)
    expected = expit(intercept + own[:, 0] + (slope + own[:, 1]) * pilot["initial_stay"])
    np.testing.assert_allclose(fit.predict(kind="parameters")["care.mu"], expected)


def test_the_protocol_stay_takes_random_effects(pilot):
    short = pilot.assign(initial_stay=pilot["initial_stay"].clip(lower=2)).drop(columns="care_days")
    protocol = dj.Part("ordinal", mu=BY_HOSPITAL)
    fit = dj.fit(short, window=WINDOW, min_stay=3, protocol=protocol, extension=dj.Part("NBI"))
    # With stays of two or three days, this is the logistic regression that death has.
    seen = short.query("died == 0 and initial_stay <= 3")
    twin = seen.assign(died=seen["initial_stay"] - 2)
    twin = dj.fit(twin, window=WINDOW, death=BY_HOSPITAL, extension=dj.Part("PO"))
    assert fit.parts["protocol"].log_likelihood == pytest.approx(twin.parts["death"].log_likelihood, abs=1e-6)
    assert fit.model().pmf().sum() == pytest.approx(1)


def test_a_comparator_takes_random_effects(pilot):
    pilot = pilot.drop(columns="care_days")
    flipped = dj.fit_comparator(pilot, "flipped_negative_binomial", window=WINDOW, mu=STAY.mu)
    whole = dj.fit(pilot, window=WINDOW, extension=STAY)
    np.testing.assert_allclose(flipped.model().pmf(), whole.model().pmf(), atol=1e-8)


def test_many_kinds_of_patient_share_scattered_nodes():
    nodes, weights = population_rule([12] * 3, kinds=2000)
    assert nodes.size // 3 <= 2**15
    shift = np.linspace(-2, 2, 2000)
    average = (stats.norm.cdf(shift[:, None] + 0.5 + nodes.sum(axis=2)) @ weights).mean()
    assert average == pytest.approx(stats.norm.cdf((shift + 0.5) / 2).mean(), abs=3e-4)

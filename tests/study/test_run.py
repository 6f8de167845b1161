"""Each section of a study file gives what the same request gives in Python, or what the reference says."""

import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from tests.scenario import CONTROL, EXPECTED
from tests.studies import (
    EFFECT,
    ENDPOINT,
    EXAMPLES,
    NO_EXTRAS,
    NO_SENSITIVITY,
    PARAMETERS,
    PILOT,
    TRIAL,
    write_study,
)

RUN = {"trials": 2000, "seed": 1}
DAYS = {"window": 90, "min_stay": 4}


@pytest.fixture
def run(tmp_path):
    def run(*sections, **options):
        quick = [] if NO_EXTRAS in sections else [NO_SENSITIVITY]
        return dj.run_study(write_study(tmp_path, ENDPOINT, *sections, *quick), **options)

    return run


@pytest.fixture(scope="module")
def pilot():
    return dj.read_pilot(EXAMPLES / "simulated_pilot.csv")


def test_the_reference_scenario(run, tmp_path):
    results = run(PARAMETERS, EFFECT, TRIAL)
    size = results.values["sample_size"]
    assert results.values["effect"]["coefficients"] == {
        "extension.mu": pytest.approx(EXPECTED["coefficient"], abs=1e-6)
    }
    assert abs(results.n - 248) <= size["upper"] - size["lower"]
    assert results.values["control"]["mean"] == pytest.approx(float(CONTROL.mean()), abs=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_every_design_key_reaches_the_engine(run):
    results = run(
        PARAMETERS,
        TRIAL,
        'test = "welch"\nalternative = "greater"\nmargin = 3\nalpha = 0.025\nallocation = 2\npower = 0.8',
        "dropout = { control = { rate = 0.2, odds_ratio = 1.1 }, treated = 0.1 }\nplanned_n = 900",
    )
    dropout = {"control": dj.Dropout(0.2, odds_ratio=1.1), "treated": 0.1}
    design = {"test": "welch", "alternative": "greater", "margin": 3, "alpha": 0.025, "allocation": 2}
    design |= RUN | {"dropout": dropout}
    assert results.n == dj.sample_size(CONTROL, CONTROL, power=0.8, **design).n
    planned = results.values["planned"]
    assert (planned["n_control"], planned["power"]) == (
        300,
        dj.power(CONTROL, CONTROL, n=900, **design)["power"][0],
    )
    assert "non-inferiority, with a margin of 3 days in the mean, if the arms are alike" in results.summary
    assert "allowing for 20% loss" in results.summary
    assert "type I error at the margin" in results.summary


def test_reestimation_starts_from_the_size_without_it(run):
    results = run(PARAMETERS, EFFECT, TRIAL, "power = 0.8", "[trial.reestimation]\nmax_n = 400")
    treated = dj.calibrate(CONTROL, "extension.mu", median_difference=2).treated
    assert results.n == dj.sample_size(CONTROL, treated, power=0.8, **RUN).n
    rule = dj.Reestimation(max_n=400, power=0.8)
    expected = dj.interim_summary(CONTROL, treated, n=results.n, interim=rule, **RUN)
    assert results.values["interim"]["expected_n"] == expected.expected_n
    assert "patients without re-estimation the simulated power" in results.summary


def test_strata_have_their_own_parameters(run):
    strata = "[control.strata]\nlow = { share = 0.75 }\nhigh = { share = 0.25, extension.mu = 12 }"
    results = run(PARAMETERS, strata, "[effect.coefficients]\nextension.mu = -0.5", TRIAL)
    expected = 0.75 * CONTROL.mean() + 0.25 * CONTROL.replace({"extension.mu": 12}).mean()
    assert results.values["control"]["mean"] == pytest.approx(float(expected), abs=1e-4)
    with pytest.raises(dj.InputError, match="add up to 1"):
        run(PARAMETERS, strata.replace("0.75", "0.5"), EFFECT)


def test_a_target_out_of_reach_is_an_error_unless_there_are_sizes_to_report(run):
    with pytest.raises(dj.InputError, match=r"In \[trial\]"):
        run(PARAMETERS, EFFECT, TRIAL, "max_n = 100")
    results = run(PARAMETERS, EFFECT, TRIAL, "max_n = 100\nn = [50, 100]")
    assert results.n is None
    assert results.summary.startswith("No size was found")


def test_formulas_inference_and_a_saved_fit(run, pilot, tmp_path):
    (tmp_path / "new.csv").write_text("treatment,sex\n0,1\n1,0\n")
    results = run(
        PILOT,
        '[model.extension]\nmu = "treatment + sex"',
        '[inference]\narm = "treatment"\nreduced.extension.mu = "sex"\npredict = "new.csv"',
        "[control]\nfixed.treatment = 0",
        EFFECT,
        TRIAL,
        NO_EXTRAS,
        out=tmp_path / "out",
    )
    fit = dj.fit(pilot, **DAYS, extension=dj.Part("ZIPIG", mu="treatment + sex"))
    small = dj.fit(pilot, **DAYS, extension=dj.Part("ZIPIG", mu="sex"))
    pd.testing.assert_frame_equal(results.tables["coefficients"], fit.coefficients)
    assert results.values["control"]["mean"] == pytest.approx(fit.predict(treatment=0)["mean"].mean())
    assert results.values["likelihood_ratio"]["statistic"] == pytest.approx(
        2 * (fit.log_likelihood - small.log_likelihood)
    )
    np.testing.assert_allclose(
        results.tables["predictions"]["mean"], fit.predict(pd.read_csv(tmp_path / "new.csv"))["mean"]
    )

    saved = run('[control]\nfit = "out/fit.json"\nfixed.treatment = 0', EFFECT, TRIAL, out=tmp_path / "out")
    assert saved.n == results.n
    assert any("neither checks the model" in warning for warning in saved.warnings)
    assert (tmp_path / "out" / "fit.json").exists()
    with pytest.raises(dj.InputError, match="The saved fit has window = 90"):
        dj.run_study(
            write_study(tmp_path, "[endpoint]\nwindow = 30", '[control]\nfit = "out/fit.json"', EFFECT)
        )


@pytest.mark.parametrize("control", ["fixed.treatment = 0", 'strata = "sex"'])
def test_a_covariate_that_the_model_ignores_is_warned_of(run, control):
    results = run(
        PILOT, f"[control]\n{control}", "[effect.coefficients]\nextension.mu = -0.5", TRIAL, NO_EXTRAS
    )
    assert any("the model has no term for it" in warning for warning in results.warnings)


def test_a_poor_model_is_warned_of(run):
    results = run(PILOT, '[model]\nname = "flipped_poisson"', EFFECT, TRIAL, "[uncertainty]\nenabled = false")
    assert results.values["effect"]["parameter"] == "away.mu"
    assert any("fits the pilot poorly" in warning for warning in results.warnings)


def test_the_published_model_gives_its_untreated_patients(run):
    results = run('[control]\npublished = "notacs"', "[effect.coefficients]\nextension.mu = -0.5", TRIAL)
    assert results.values["control"]["mean"] == pytest.approx(
        float(dj.Notacs().model(treatment=0).mean()), abs=1e-3
    )

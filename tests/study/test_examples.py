"""The examples run as they are, but for fewer trials and replicates. test_commands runs notacs.toml whole."""

import re
import shutil

import pytest

import dahjax as dj
from tests.studies import EXAMPLES, NO_SENSITIVITY


@pytest.fixture
def example(tmp_path):
    def run(name, *, extra="", report=True, readings=False, **replaced):
        folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
        path = next(folder.rglob(f"{name}.toml"))
        text = re.sub(r"trials = .*\n", "", path.read_text("utf-8")) + f"{NO_SENSITIVITY}\n" * (not readings)
        text = text.replace("[trial]\n", "[trial]\ntrials = 500\n")
        for key, value in replaced.items():
            text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
        path.write_text(text + extra, "utf-8")
        results = dj.run_study(path, out=tmp_path / "out" if report else None)
        size = results.values["sample_size"]
        assert abs(size["type1_error"] - results.values["trial"]["alpha"]) < 4 * (0.05 * 0.95 / 500) ** 0.5
        assert not any("left out" in warning for warning in results.warnings)
        return results

    return run


def test_out_of_hospital(example):
    results = example("out_of_hospital", extra="[uncertainty]\nenabled = false")
    assert results.values["effect"]["mean_difference"] == pytest.approx(3)
    assert any("Not counted: 'care home'" in note for note in results.notes)


@pytest.mark.slow
def test_ventilator_free(example):
    results = example("ventilator_free", report=False)
    assert results.values["control"]["share_zero"] > 0.3
    tests = results.tables["tests"].set_index("test")
    assert tests.loc["mann_whitney", "power"] == results.values["sample_size"]["power"]
    assert len(tests) == 4


def test_two_years(example):
    effect = example("two_years", report=False).values["effect"]
    assert effect["win_probability"] == pytest.approx(0.55)
    assert effect["coefficients"]["care.p_zero"] > 0


def test_no_pilot(example):
    assert example("no_pilot", report=False).tables["summaries"]["met"].all()


def test_grid(example):
    sizes = (
        example("grid")
        .tables["grid_sizes"]
        .pivot(index=["alpha", "p_death"], columns="mean_difference", values="n")
    )
    assert sizes.shape == (8, 5)
    assert (sizes[2.0] > sizes[4.0]).all()


def test_interim(example):
    results = example("interim")
    assert results.tables["looks"]["efficacy_z"].round(3).tolist() == [3.710, 2.511, 1.993]
    assert (
        results.values["interim"]["expected_n"] < results.n == 3 * results.values["sample_size"]["n_control"]
    )


@pytest.mark.slow
def test_paper(example):
    results = example("paper", terms='"sex"', replicates=200, extra="[uncertainty]\nenabled = false")
    sizes = results.tables["model_sizes"].set_index(["model", "min_stay"])
    assert len(sizes) == len(results.tables["comparison"]) == 11
    assert sizes.loc[("divide_and_conquer", 4), "n"] == results.n
    assert len(results.tables["model_power"]) == 20 * sizes["coefficient"].count()
    assert set(results.tables["control_coefficients"]["term"]) == {"Intercept"}


def test_two_doses(example):
    results = example("two_doses", readings=True)
    powers = results.values["sample_size"]["extras"]
    assert powers["power_all"] <= powers["power_low"] < powers["power_high"] <= powers["power_any"]
    assert f"{powers['power_low']:.1%} for low" in results.summary


@pytest.mark.slow
def test_clusters(example):
    results = example("clusters", report=False)
    assert f"({results.n // 100} clusters of 50 patients in each of 2 periods" in results.summary


def test_bayesian(example):
    results = example("bayesian")
    # 120 patients in six months, 40 a month from then on, and the last one's 90 days.
    months = 6 + (results.n - 120) / 40 + 90 / 30.44
    assert results.values["interim"]["max_months"] == pytest.approx(months, abs=0.05)
    assert f"counting {results.values['interim']['expected_overrun']:.0f} who are still in" in results.summary


def test_odds_ratio(example):
    results = example("odds_ratio", report=False)
    assert results.values["effect"]["odds_ratio"] == pytest.approx(1.5)
    assert "allowing for 5% of controls and 10% of treated patients switching" in results.summary


def test_adjusted(example):
    results = example("adjusted", report=False, replicates=10)
    fit = dj.fit(
        dj.read_pilot(EXAMPLES / "simulated_pilot.csv"),
        window=90,
        min_stay=4,
        extension=dj.Part("PIG", mu="sex + country"),
    )
    effect = dj.calibrate(fit.model(), "stay", mean_difference=3)
    plain = dj.sample_size(effect.control, effect.treated, trials=500, seed=1).n
    assert f"an unadjusted analysis needs {plain} patients" in results.summary
    assert "only as sure as" in results.summary

"""Each way to state the control arm and the effect gives what the same request gives in Python."""

import pandas as pd
import pytest

import dahjax as dj
from dahjax.study.file.study_file import read_study
from dahjax.study.simulated_patients import simulate_patients
from tests.scenario import CONTROL
from tests.studies import EFFECT, ENDPOINT, EXAMPLES, NO_SENSITIVITY, PARAMETERS, PILOT, TRIAL, write_study

RUN = {"trials": 2000, "seed": 1}
OBSERVED = "[control]\nobserved = true"
TABLE = "[endpoint]\nwindow = 3\n[control]\nprobabilities = [0.3, 0.1, 0.2, 0.4]"
TREATMENTS = "[treatments.low]\nstay_ratio = 0.6\n[treatments.high]\nstay_ratio = 0.4"


@pytest.fixture
def run(tmp_path):
    return lambda *sections: dj.run_study(write_study(tmp_path, *sections, NO_SENSITIVITY))


@pytest.mark.parametrize(
    ("text", "effect"),
    [
        ("odds_ratio = 2", lambda: dj.state_effect(CONTROL, odds_ratio=2)),
        (
            "stay_ratio = 0.5\nmortality = 0.005",
            lambda: dj.state_effect(CONTROL, stay_ratio=0.5, mortality=0.005),
        ),
        (
            'parameter = "stay"\nmean_difference = 3\ngiven.mortality = 0.005',
            lambda: dj.calibrate(CONTROL, "stay", mean_difference=3, given={"mortality": 0.005}),
        ),
    ],
)
def test_effects_in_clinical_words(run, text, effect):
    results, effect = run(ENDPOINT, PARAMETERS, f"[effect]\n{text}", TRIAL), effect()
    assert results.n == dj.sample_size(CONTROL, effect.treated, **RUN).n
    faces = results.tables["effect"].set_index("face").rename_axis(None)
    pd.testing.assert_frame_equal(faces, effect.faces)


def test_a_fixed_size_gives_its_detectable_effect(run):
    results = run(
        ENDPOINT, PARAMETERS, '[effect]\nparameter = "stay"\ndetectable = true', TRIAL, "planned_n = 400"
    )
    assert results.values["effect"]["target"] == dj.detectable_effect(CONTROL, "stay", n=400, **RUN).target
    assert 0.9 <= results.values["planned"]["power"] < 0.91


def test_observed_patients_are_the_control_arm_and_are_bootstrapped(run):
    results = run(
        PILOT, ENDPOINT, OBSERVED, "[effect]\nmean_difference = 3", TRIAL, "[uncertainty]\nreplicates = 20"
    )
    own = dj.Observed(dj.read_pilot(EXAMPLES / "simulated_pilot.csv"), window=90, min_stay=4)
    assert results.n == dj.sample_size(own, dj.calibrate(own, "stay", mean_difference=3).treated, **RUN).n
    assert "fit" not in results.values
    assert (results.tables["uncertainty"]["lower"] < results.tables["uncertainty"]["upper"]).all()


def test_deaths_can_keep_their_days(run, tmp_path):
    (tmp_path / "pilot.csv").write_text("died,dah\n1,2\n0,1\n0,3\n0,0\n")
    sections = ['[data]\nfile = "pilot.csv"\n[endpoint]\nwindow = 3', OBSERVED, "deaths_keep_days = true"]
    results = run(*sections, "[effect]\nodds_ratio = 2", TRIAL, "[uncertainty]\nenabled = false")
    assert results.values["control"]["mean"] == results.values["data"]["mean"] == 1.5


def test_a_table_is_the_control_arm(run):
    results = run(TABLE, "p_death = 0.25", "[effect]\nodds_ratio = 2", TRIAL)
    effect = dj.state_effect(dj.Tabulated([0.3, 0.1, 0.2, 0.4], p_death=0.25), odds_ratio=2)
    assert results.n == dj.sample_size(effect.control, effect.treated, **RUN).n
    # Odds of survival of 3 become 6.
    assert results.values["effect"]["by_arm"]["mortality"] == pytest.approx([0.25, 1 / 7])


def test_several_treatments(run, tmp_path):
    results = run(ENDPOINT, PARAMETERS, TREATMENTS, TRIAL, 'power_kind = "each"')
    arms = {name: dj.state_effect(CONTROL, stay_ratio=r).treated for name, r in [("low", 0.6), ("high", 0.4)]}
    assert results.n == dj.sample_size(CONTROL, arms, power_kind="each", **RUN).n
    assert {"power_low", "power_high"} <= set(results.tables["power"])
    patients = simulate_patients(read_study(tmp_path / "study.toml"), 30, 0, cohort=False)
    assert patients["arm"].value_counts().to_dict() == {"control": 10, "low": 10, "high": 10}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ([TABLE.replace("3\n", "4\n"), EFFECT], "probabilities has 4 values. Give 5"),
        ([TABLE, "[effect]\nodds_ratio = 2\nmortality = 0.1"], "contradicts mortality"),
        ([TABLE, "[effect]\nmean_difference = 1\nmortality = 0.1"], "write given.mortality"),
        ([TABLE, "[effect]\nodds_ratio = 2\ngiven.mortality = 0.1"], "Remove effect.given"),
        ([TABLE, "[effect]\nmean_difference = 1\ngiven.mortalty = 0.1"], "'mortality'"),
        ([TABLE, "[effect]\ndetectable = true"], "trial.planned_n is missing"),
        ([TABLE, "[treatments.a]\nods_ratio = 2"], "treatments.a.ods_ratio is not a key.*'odds_ratio'"),
        ([TABLE, EFFECT, TREATMENTS], "Keep one"),
        ([TABLE, "observed = true", EFFECT], r"Name them in \[data\]"),
        ([PILOT, ENDPOINT, OBSERVED, EFFECT, "[model]\ncare = false"], "needs a fitted model"),
        ([PILOT, ENDPOINT, "[control]\ndeaths_keep_days = true", EFFECT], "needs observed = true"),
    ],
)
def test_keys_that_do_not_go_together_are_named(run, sections, message):
    with pytest.raises(dj.InputError, match=message):
        run(*sections)

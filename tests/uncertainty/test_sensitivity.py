import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from tests.large_trial import noether_size
from tests.scenario import CONTROL

# A size from 10,000 trials has a standard error of 1.1%.
SIMULATED = 0.045
SICK = CONTROL.replace({"p_death": 0.15})


def sizes(table, group):
    return table.loc[table["group"] == group, "n"].tolist()


def noether(effect):
    return noether_size(effect.control.pmf(), effect.treated.pmf())


@pytest.fixture(scope="module")
def stays(pilot):
    return pilot.drop(columns="care_days")


@pytest.fixture(scope="module")
def fit(stays):
    return dj.fit(stays, window=90, min_stay=4, extension=dj.Part("PIG", mu="treatment + sex"))


def test_a_medians_band_has_the_sizes_of_the_reference():
    effect = dj.calibrate(CONTROL, "extension.mu", median_difference=2)
    table = dj.size_sensitivity(effect)
    assert table["n"][0] == table.attrs["n"] == dj.sample_size(CONTROL, effect.treated).n
    assert sizes(table, "band") == pytest.approx([491, 154], rel=SIMULATED)
    weakest = CONTROL.shift({"extension.mu": effect.upper})
    assert table["power"][1] == pytest.approx(
        dj.power(CONTROL, weakest, n=table["n"][0])["power"][0], abs=1e-3
    )
    # The stay is what was planned, and 1% mortality has no two days to give.
    assert not table["assumption"].str.contains("stays").any()
    deaths = table[table["assumption"].str.contains("deaths")].iloc[0]
    assert pd.isna(deaths["n"])
    assert "cannot give a median difference of 2" in deaths["reason"]


def test_each_source_gives_the_gain_of_an_effect_that_was_stated():
    effect = dj.state_effect(SICK, stay_ratio=0.8, mortality=0.145)
    gain, table = effect.faces.at["mean_difference", "effect"], dj.size_sensitivity(effect, n=500)
    expected = [dj.calibrate(SICK, part, mean_difference=gain) for part in effect._responses.parts]
    assert sizes(table, "source") == pytest.approx([noether(each) for each in expected], rel=SIMULATED)
    np.testing.assert_allclose(table["mean_difference"], gain)
    assert table["power"][0] == dj.power(SICK, effect.treated, n=500)["power"][0]


def test_the_pilots_own_patients_and_other_families(fit, stays):
    effect = dj.calibrate(fit.model(treatment=0), "extension.mu", mean_difference=3)
    table = dj.size_sensitivity(effect, pilot=fit, fixed={"treatment": 0})
    own = dj.Observed(stays.query("treatment == 0"), window=90, min_stay=4)
    expected = noether(dj.calibrate(own, "stay", mean_difference=3))
    assert sizes(table, "pilot") == pytest.approx([expected], rel=SIMULATED)
    families = table[table["group"] == "family"]
    assert len(families)
    for assumption, n in families[["assumption", "n"]].to_numpy():
        part = dj.Part(assumption.split()[3], mu="treatment + sex")
        other = dj.fit(stays, window=90, min_stay=4, extension=part)
        assert other.gaic() < fit.gaic() + 4
        again = dj.calibrate(other.model(treatment=0), "stay", mean_difference=3)
        assert n == pytest.approx(noether(again), rel=SIMULATED)


@pytest.mark.parametrize("as_fit", [True, False])
def test_real_stays_are_shortened_before_the_window_cuts_them(real_data, as_fit):
    pilot = dj.read_pilot(
        real_data / "azcabgptca.csv", columns={"initial_stay": "los"}, where={"procedure": 1}
    )
    fit = dj.fit(pilot, window=30, min_stay=4)
    effect = dj.calibrate(fit.model(), "stay", mean_difference=1)
    table = dj.size_sensitivity(effect, pilot=fit if as_fit else pilot).set_index("group")
    assert table.at["pilot", "effect"] == "stays beyond the minimum 14.8% shorter"
    assert table.at["pilot", "n"] == pytest.approx(607, rel=SIMULATED)
    assert "LOGNO family, which fits better" in table.at["family", "assumption"]


def test_from_a_mean_and_sd_the_range_holds_the_size_of_the_t_formula():
    found = dj.from_summaries(window=28, mean_dah=16.4, sd_dah=11.3)
    effect = dj.calibrate(found.model, "stay", mean_difference=2.6)
    table = dj.size_sensitivity(effect, trials=2000)
    pd.testing.assert_frame_equal(dj.size_sensitivity(effect, pilot=found, trials=2000), table)
    fewest, most = sizes(table, "summaries")
    assert fewest < table["n"][0] < 796 < most
    np.testing.assert_allclose(table["mean_difference"], 2.6)


def test_a_reading_that_turns_a_benefit_into_a_harm_has_no_size():
    healthier = pd.DataFrame({"died": [1, *[0] * 49], "initial_stay": np.arange(50) + 4})
    pilot = dj.Observed(healthier, window=90, min_stay=4)
    row = dj.size_sensitivity(dj.state_effect(SICK, mortality=0.08), pilot=pilot).iloc[-1]
    assert pd.isna(row[["n", "power"]]).all()
    assert "reverses, with mortality of 8% in place of 2%" in row["reason"]


@pytest.mark.parametrize(
    "options",
    [
        {"switching": 0.1, "dropout": 0.1},
        {"interim": dj.GroupSequential(looks=3)},
        {"test": "welch", "adjust": "sex"},
        {"test": "welch", "clusters": dj.Clusters(size=5, icc=0.05)},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.slow
def test_a_reading_has_the_size_that_the_design_gives_it(fit, stays, options):
    effect = dj.calibrate(fit.model(), "stay", mean_difference=5)
    own = dj.calibrate(dj.Observed(stays, window=90, min_stay=4), "stay", mean_difference=5)
    table = dj.size_sensitivity(effect, pilot=own.control, trials=2000, **options)
    # The same random numbers leave only the error of interpolation.
    expected = dj.sample_size(own.control, own.treated, trials=2000, **options).n
    assert sizes(table, "pilot") == pytest.approx([expected], rel=0.03)


def test_every_treatment_takes_each_reading():
    def effects(part):
        return dict(zip("ab", dj.calibrate(CONTROL, part, mean_difference=[3, 4]), strict=True))

    options = {"power_kind": "all", "trials": 2000}
    table = dj.size_sensitivity(effects("stay"), **options)
    expected = dj.sample_size(CONTROL, [each.treated for each in effects("odds").values()], **options)
    assert table["n"].iloc[-1] == pytest.approx(expected.n, rel=0.03)


def test_no_effect_has_no_source_and_a_reading_that_the_design_refuses_says_why(fit, stays):
    none = dj.calibrate(fit.model(), "stay", mean_difference=0)
    options = {"test": "welch", "alternative": "greater", "margin": 5, "trials": 2000}
    table = dj.size_sensitivity(none, pilot=dj.Observed(stays, window=90, min_stay=4), **options)
    assert table["group"].tolist() == ["planned", "pilot"]
    variance = dj.Observed(stays, window=90, min_stay=4).patients["dah"].var(ddof=0)
    assert table["n"][1] == pytest.approx(4 * variance * (1.6449 + 1.2816) ** 2 / 25, rel=0.1)
    effect = dj.calibrate(fit.model(), "stay", mean_difference=5)
    bare = dj.Observed(stays[["died", "initial_stay"]], window=90, min_stay=4)
    table = dj.size_sensitivity(effect, pilot=bare, test="welch", adjust="sex", trials=2000)
    assert "an arm has no covariates" in table["reason"].iloc[-1]
    table = dj.size_sensitivity(effect, pilot=stays, test="welch", adjust="sex", trials=2000)
    assert table["group"].iloc[-1] == "family"
    assert not table["reason"].iloc[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": {"extension.mu": -0.5}}, "result of calibrate"),
        ({"pilot": "pilot.csv"}, "pilot is a str"),
        ({"fixed": {"treatment": 0}}, "another control arm"),
        ({"fixed": {"treatmnt": 0}}, "Did you mean"),
        ({"pilot": None, "strata": "sex"}, "Give pilot="),
        ({"size": 250}, "as n"),
        ({"n": 0}, "n is 0"),
        ({"tests": "welch"}, "Did you mean 'test'"),
        ({"interim": dj.Reestimation(max_n=500)}, "re-estimation"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    effect = dj.calibrate(fit.model(), "stay", mean_difference=5)
    with pytest.raises(dj.InputError, match=message):
        dj.size_sensitivity(**{"effect": effect, "pilot": fit} | options)

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.controls.tabulated import as_arm
from dahjax.effects.kinds import death_worst_chances, kind_cells, kind_shares, sample_kinds
from tests.data.test_follow_up import cohort, kaplan_meier

WINDOW = 12
PILOT = pd.DataFrame(
    {
        "died": [0, 0, 0, 0, 0, 0, 1, 1],
        "initial_stay": [2, 3, 5, 5, 9, 20, 1, 4],
        "care_days": [0, 4, 0, 7, 0, 0, 0, 0],
        "site": list("aabbabab"),
    }
)
OWN = dj.Observed(PILOT, window=WINDOW, min_stay=2)
KEPT = PILOT.assign(dah=[10, 5, 7, 0, 3, 0, 0, 3])


def pmf(arm):
    with jax.enable_x64():
        return np.asarray(arm.pmf())


def test_the_pmf_is_the_pilots_histogram():
    np.testing.assert_allclose(pmf(OWN), np.bincount([10, 5, 7, 0, 3, 0, 0, 0], minlength=13) / 8, atol=1e-15)
    assert OWN.p_death == 0.25
    totals = dj.Observed(pd.DataFrame({"dah": [10, 5, 7, 0, 3, 0, 0, 0]}), window=WINDOW)
    np.testing.assert_allclose(pmf(totals), pmf(OWN), atol=1e-15)
    assert totals.p_death is None


@pytest.mark.parametrize("ratio", [0.6, 1.4])
def test_a_stay_ratio_matches_enumeration_and_acts_before_the_window(ratio):
    expected = np.eye(13)[0] * 2 / 8
    for stay, care in PILOT.query("died == 0")[["initial_stay", "care_days"]].to_numpy():
        extra = stay - 2
        law = stats.binom(extra, ratio) if ratio < 1 else stats.poisson(extra * (ratio - 1), loc=extra)
        for days in range(100):
            expected[max(WINDOW - 2 - days - care, 0)] += law.pmf(days) / 8
    np.testing.assert_allclose(pmf(dj.state_effect(OWN, stay_ratio=ratio).treated), expected, atol=1e-13)


def test_shortening_stays_that_were_cut_at_the_window_is_warned_of():
    cut = dj.Observed(
        PILOT.assign(initial_stay=PILOT["initial_stay"].clip(upper=WINDOW)), window=WINDOW, min_stay=2
    )
    whole, *clipped = (dj.state_effect(arm, stay_ratio=0.6) for arm in (OWN, cut, cut.strata("site")))
    assert not whole.warnings + dj.state_effect(cut, stay_ratio=1.4).warnings
    for effect in clipped:
        assert effect.faces.at["mean_difference", "effect"] > whole.faces.at["mean_difference", "effect"]
        assert effect.warnings[0].startswith("12.5% of the patients are away for the whole window")


def test_readmission_spares_or_adds_patients_alike():
    fewer = dj.state_effect(OWN, readmission_rate=1 / 6).treated
    spared = np.bincount([10, 9, 7, 7, 3, 0, 0, 0], minlength=13) / 8
    np.testing.assert_allclose(pmf(fewer), (pmf(OWN) + spared) / 2, atol=1e-10)
    # Of four who were not readmitted, three have days left, so each is readmitted with a chance of 1/3.
    more = np.bincount([5, 0, 0, 0, 0], minlength=13) / 8
    for days, (care, chance) in itertools.product([10, 7, 3], [(0, 2 / 3), (4, 1 / 6), (7, 1 / 6)]):
        more[max(days - care, 0)] += chance / 8
    np.testing.assert_allclose(pmf(dj.state_effect(OWN, readmission_rate=0.5).treated), more, atol=1e-10)


@pytest.mark.parametrize(
    "stated",
    [
        {"stay_ratio": 0.6, "mortality": 0.1, "readmission_rate": 0.2},
        {"stay_ratio": 1.3, "mortality": 0.4, "readmission_rate": 0.5},
        {"odds_ratio": 2.0},
    ],
)
def test_each_patient_is_a_kind_whose_draws_follow_its_own_chances(stated):
    control = dj.Observed(KEPT, window=WINDOW, min_stay=2, deaths_keep_days=True)
    treated = dj.state_effect(control, **stated).treated
    cells, draws = kind_cells(treated), 20_000
    np.testing.assert_allclose(kind_shares(treated) @ cells.sum(1), pmf(treated), atol=1e-12)
    kinds = np.repeat(np.arange(8), draws)
    patients = jax.jit(sample_kinds)(treated, jax.random.key(0), kinds)
    seen = np.bincount(kinds * 26 + 13 * ~patients.died + patients.dah, minlength=8 * 26) / draws
    errors = np.sqrt(cells * (1 - cells.clip(max=1)) / draws).ravel()
    assert np.all(abs(seen - cells.ravel()) <= 4.5 * errors + 2 / draws)


def test_deaths_can_keep_their_days():
    own = dj.Observed(KEPT, window=WINDOW, min_stay=2, deaths_keep_days=True)
    np.testing.assert_allclose(pmf(own), np.bincount(KEPT["dah"], minlength=13) / 8, atol=1e-15)
    table = dj.Tabulated(pmf(own), p_death=np.bincount([0, 3], minlength=13) / 8)
    ranked = np.append(0.25, np.bincount([10, 5, 7, 0, 3, 0], minlength=13) / 8)
    for arm in (own, table):
        np.testing.assert_allclose(death_worst_chances(arm), ranked, atol=1e-7)
    with pytest.raises(dj.InputError, match="dah is above 0 for a patient who died"):
        dj.Observed(KEPT, window=WINDOW, min_stay=2)
    with pytest.raises(dj.InputError, match="no patient who died has a dah"):
        dj.Observed(PILOT, window=WINDOW, min_stay=2, deaths_keep_days=True)


def test_strata_hold_their_own_patients_and_pool_to_the_whole():
    strata = OWN.strata("site")
    assert [set(arm.patients["site"]) for arm in strata.models] == [{"a"}, {"b"}]
    for stated in ({"stay_ratio": 0.7}, {"odds_ratio": 1.5}):
        pooled, whole = (pmf(dj.state_effect(arm, **stated).treated) for arm in (strata, OWN))
        np.testing.assert_allclose(pooled, whole, atol=1e-12)
    with pytest.raises(dj.InputError, match="already have an effect"):
        dj.state_effect(OWN, stay_ratio=0.7).treated.strata("site")


def test_a_table_samples_and_scores_its_own_chances():
    table = dj.Tabulated([0.3, 0.1, 0.2, 0.4], p_death=0.25)
    patients = table.sample(jax.random.key(1), 40_000)
    assert np.bincount(patients.dah) / 40_000 == pytest.approx([0.3, 0.1, 0.2, 0.4], abs=4 * 0.0025)
    assert patients.died.mean() == pytest.approx(0.25, abs=4 * 0.0025)
    chances = np.where(patients.died, 0.25, np.array([0.05, 0.1, 0.2, 0.4])[patients.dah])
    np.testing.assert_allclose(np.exp(table.log_prob(patients)), chances, rtol=1e-5)
    halved = pmf(table.replace({"p_death": 0.125}))
    np.testing.assert_allclose(halved, np.array([0.05, 0.1, 0.2, 0.4]) * 7 / 6 + [0.125, 0, 0, 0])


def test_only_numbers_are_taken_as_a_table():
    for numbers in ([0.5, 0.5], np.array([0.5, 0.5]), pd.Series([0.5, 0.5])):
        assert pmf(as_arm(numbers)).tolist() == [0.5, 0.5]
    for other in (OWN, [OWN, OWN], [[0.5, 0.5], [0.4, 0.6]], "control"):
        assert as_arm(other) is other


@pytest.mark.parametrize(
    ("probabilities", "p_death", "message"),
    [
        ([0.3, 0.3], None, "add up to 0.6"),
        ([30, 70], None, "from 0 to 1"),
        ([0.5, float("nan")], None, "holds nan"),
        ([1.0], None, "one chance a day"),
        ([[0.5, 0.5]], None, "one chance a day"),
        (pd.Series([0, 0, 3]).value_counts(normalize=True), None, "reindex"),
        ([0.2, 0.8], 0.3, "chance of 0 days is only 0.2"),
        ([0.2, 0.8], [0.1, 0, 0], "one a day"),
    ],
)
def test_a_bad_table_is_refused(probabilities, p_death, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Tabulated(probabilities, p_death=p_death)


def test_patients_lost_early_leave_kaplan_meiers_mortality_and_greenwoods_error():
    pilot = cohort(1500)
    own, (mortality, error) = dj.Observed(pilot, window=90, min_stay=4), kaplan_meier(pilot)
    assert own.p_death == pytest.approx(mortality)
    assert pmf(own.strata("frail"))[0] == pytest.approx(pmf(own)[0])
    assert "Kaplan–Meier" in " ".join(own.warnings)
    deaths = [own._resampled(np.random.default_rng(seed)).p_death for seed in range(300)]
    assert np.mean(deaths) == pytest.approx(mortality, abs=4 * error / 300**0.5)
    assert np.std(deaths) == pytest.approx(error, rel=4 / 600**0.5)


def test_an_arm_with_no_model_prints_on_one_line():
    assert repr(OWN) == "Observed(window=12, mean=3.125, p_death=0.25)"
    assert "\n" not in repr(dj.state_effect(OWN, odds_ratio=2).treated)

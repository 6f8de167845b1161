import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.trials.adjusted import jobs
from dahjax.trials.adjusted.drawing import Urns, patient_bits
from dahjax.trials.design.design import Design
from dahjax.trials.engine.growth import Arm, grow
from dahjax.trials.many_sizes import sizes_for
from dahjax.trials.scenarios import Scenarios, drift_of

TRIALS, LOOP = 6_000, 2_000
ANCOVA = {"test": "welch", "adjust": "severity", "trials": TRIALS}


def by_severity(peer, y, arm, severity):
    return peer.ancova(y, arm, severity == 1, severity == 2)


@pytest.mark.parametrize(
    ("test", "adjust"), [("welch", "severity"), ("welch", "coin"), ("mann_whitney", "severity")]
)
def test_power_is_that_of_a_numpy_loop(peer, test, adjust):
    table = dj.power(*peer, n=[100, 300, 1000], test=test, adjust=adjust, trials=TRIALS)
    fits = []
    for arm, severity, coin, days in zip(*peer.trials(LOOP, 300), strict=True):
        y = days if test == "welch" else stats.rankdata(days)
        fits.append(
            by_severity(peer, y, arm, severity) if adjust == "severity" else peer.ancova(y, arm, coin)
        )
    assert peer.agrees(table.at[1, "power"], TRIALS, abs(peer.z(fits)) > 1.96)
    assert np.all(abs(table["type1_error"] - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / TRIALS))
    assert not table["failed_trials"].any()
    assert any("gives coin no effect" in each for each in table.attrs["warnings"]) == (adjust == "coin")


def test_the_odds_model_holds_its_size_and_counts_its_failures(peer):
    options = {"test": "proportional_odds", "adjust": "severity", "trials": 3_000}
    table = dj.power(*peer, n=[100, 1000], **options)
    assert np.all(abs(table["type1_error"] - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / 3_000))
    tiny = dj.power(peer.control, peer.control.shift({"extension.mu": -2}), n=12, **options | {"trials": 200})
    assert tiny.at[0, "failed_trials"] > 5
    assert any("gave no p-value" in each for each in tiny.attrs["warnings"])
    crowded = dj.power(*peer, n=20, **options | {"trials": 8_000})
    assert any("does not hold its size" in each for each in crowded.attrs["warnings"])


def test_allocation_dropout_switching_and_looks_together(peer):
    design = {
        "allocation": 2,
        "dropout": dj.Dropout(0.2),
        "switching": 0.1,
        "interim": dj.GroupSequential(looks=2),
    }
    summary = dj.interim_summary(*peer, n=600, **design, **ANCOVA)
    arm, severity, _, days = peer.trials(LOOP, 600, allocation=2, switching=0.1)
    kept = np.random.default_rng(0).random(arm.shape) > 0.2
    early, late = (
        abs(
            peer.z(
                [
                    by_severity(peer, y[k], a[k], s[k])
                    for y, a, s, k in zip(days, arm, severity, seen, strict=True)
                ]
            )
        )
        > bound
        for seen, bound in zip(
            (kept & (np.arange(600) < 300), kept), summary.looks["efficacy_z"], strict=True
        )
    )
    assert peer.agrees(summary.power, TRIALS, early | late)
    assert peer.agrees(summary.looks.at[0, "alternative_efficacy"], TRIALS, early)


def test_a_margin_is_tested_on_the_adjusted_scale(peer):
    table = dj.power(peer.control, peer.control, n=300, margin=0.7, alternative="greater", **ANCOVA)
    fits = [by_severity(peer, y, a, s) for a, s, _, y in zip(*peer.trials(LOOP, 300, effect=0), strict=True)]
    assert peer.agrees(table.at[0, "power"], TRIALS, peer.z(fits, -0.7) > 1.645)
    assert abs(table.at[0, "type1_error"] - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / TRIALS)
    # The odds ratio within kinds is not that of the whole arm, so the null arm must be solved for it.
    design = Design.checked(test="proportional_odds", adjust="severity", margin=0.7, alternative="greater")
    (joint,) = design.options[-1]._joints(design, Scenarios.of_pair(design, *peer))
    null = joint.null(design)
    assert np.exp(joint.limit(design, joint.chances[0], null)[0]) == pytest.approx(0.7)
    assert design.test.true_effect(joint.chances[0].sum((0, 1)), null.sum((0, 1))) > 0.74


def test_histograms_and_patients_give_the_same_trials_in_strata(peer, monkeypatch):
    control = dj.Strata({"a": peer.control, "b": peer.control.shift({"extension.mu": 0.5})}, shares=[2, 1])
    arms, tables = (control, control.shift({"extension.mu": -0.2})), []
    for cost in (0, 10**6):
        monkeypatch.setattr(jobs, "_CELLS_A_PATIENT", cost)
        tables.append(
            dj.power(
                *arms, n=[41, 200], adjust="severity + stratum", dropout=0.1, death_worst=True, trials=500
            )
        )
    pd.testing.assert_frame_equal(*tables)
    assert 0.5 < tables[0].at[1, "power"] < 1


def test_outcomes_are_those_of_the_unadjusted_trials(x64):
    chances = np.random.default_rng(0).dirichlet(np.ones(16))[:15].reshape(1, 1, 3, 5)
    arm, trials = Arm.of(chances.sum(2), 7, 1), np.arange(4, dtype=np.uint32)

    @jax.jit
    def both(arm, urns):
        plain = grow(
            jax.numpy.zeros((5, 1, 1, 4)),
            arm,
            trials,
            np.zeros(1, np.int32),
            np.full((1, 1, 1), 500, np.int32),
            False,
        )
        return plain, urns.drawn(np.zeros((1, 1), np.int32), patient_bits(arm.key, trials, np.arange(500)))

    plain, (category, _, kept) = jax.device_get(both(arm, Urns.of(chances)))
    found = [np.bincount(row[mask], minlength=5).cumsum() for row, mask in zip(category, kept, strict=True)]
    np.testing.assert_array_equal(found, plain[:, 0, 0].T)


def test_sizes_grids_and_comparisons_agree_with_power(peer):
    size = dj.sample_size(*peer, **ANCOVA)
    table = dj.power(*peer, n=[size.n - 2, size.n], **ANCOVA)
    assert table.at[0, "power"] < 0.9 <= table.at[1, "power"] == size.power
    assert sizes_for([tuple(peer)], **ANCOVA).at[0, "n"] == pytest.approx(size.n, rel=0.02)
    drifts = [drift_of(Design.checked(test="welch", adjust=adjust), *peer) for adjust in ("severity", None)]
    assert ((1.96 + 1.2816) / drifts[0]) ** 2 == pytest.approx(size.n, rel=0.06)
    assert drifts[0] > 1.3 * drifts[1]
    grid = dj.power_grid(peer.control, "extension.mu", coefficient=-0.15, n=size.n, **ANCOVA)
    assert grid.at[0, "power"] == size.power
    compared = dj.compare_tests(*peer, n=size.n, adjust="severity", trials=10)
    assert compared["test"].tolist() == ["mann_whitney", "welch", "proportional_odds"]


def test_a_huge_trial_splits_its_counts(peer):
    arms, n = (peer.control, peer.control.shift({"extension.mu": -0.005})), 200_000
    table = dj.power(*arms, n=n, **ANCOVA | {"trials": 2_000})
    z = drift_of(Design.checked(test="welch", adjust="severity"), *arms) * n**0.5
    assert abs(table.at[0, "power"] - stats.norm.cdf(z - 1.96)) < 3.5 * table.at[0, "power_se"]


@pytest.fixture(scope="module")
def observed():
    random = np.random.default_rng(2)
    age = random.normal(65, 10, 150)
    stay = 1 + random.poisson(np.exp((age - 40) / 18))
    return dj.Observed(
        pd.DataFrame({"age": age, "died": random.random(150) < 0.03, "initial_stay": stay}),
        window=14,
        min_stay=1,
    )


def test_observed_patients_bring_a_continuous_covariate(peer, observed):
    effect = dj.state_effect(observed, stay_ratio=0.8)
    table = dj.power(observed, effect.treated, n=100, **ANCOVA | {"adjust": "age"})
    random, arm, fits = np.random.default_rng(3), np.arange(100) % 2, []
    pilot = observed.patients
    died, stays, ages = (pilot[name].to_numpy() for name in ("died", "initial_stay", "age"))
    # The few stays beyond the window are thinned from its end here, which costs no visible power.
    for rows in random.integers(150, size=(LOOP, 100)):
        stay = 1 + random.binomial(stays[rows] - 1, 1 - 0.2 * arm)
        fits.append(peer.ancova((14 - stay) * (1 - died[rows]), arm, ages[rows]))
    assert peer.agrees(table.at[0, "power"], TRIALS, abs(peer.z(fits)) > 1.96)


def test_many_terms_of_a_fit_are_said_to_overstate_the_saving_too(pilot):
    stays = pilot.assign(site=np.arange(len(pilot)) % 20)
    model = dj.fit(stays, window=90, min_stay=4, care=None, extension=dj.Part("NBI", mu="C(site)")).model()
    design = Design.checked(adjust="C(site)")
    (caution,) = design.options[-1]._joints(design, Scenarios.of_pair(design, model, model))[0].cautions
    assert "200 patients, chance alone lets 19 terms explain about 10%" in caution


def test_many_terms_in_a_small_pilot_are_said_to_overstate_the_saving(observed):
    def cautions(adjust):
        design = Design.checked(adjust=adjust)
        return design.options[-1]._joints(design, Scenarios.of_pair(design, observed, observed))[0].cautions

    assert not cautions("age")
    assert "9 terms explain about 6%" in cautions("poly(age, 9)")[0]


def test_the_bootstrap_carries_the_covariates_effect(observed):
    effect = dj.state_effect(observed, stay_ratio=0.8)
    size = dj.sample_size(observed, effect.treated, test="welch", trials=200)
    adjusted, plain = (
        dj.size_uncertainty(observed, effect, size=size, replicates=20, test="welch", adjust=adjust).sizes[
            "fixed"
        ]
        for adjust in ("age", None)
    )
    for replicate in range(3):
        arm = observed._resampled(np.random.default_rng([0, replicate]))
        share = [np.cov(each.patients[["age", "dah"]].T, aweights=each.weights) for each in (observed, arm)]
        left = [1 - cov[0, 1] ** 2 / (cov[0, 0] * cov[1, 1]) for cov in share]
        assert adjusted[replicate] / plain[replicate] == pytest.approx(left[1] / left[0], rel=0.06)
    assert np.std(adjusted / plain) > 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adjust": "age"}, "do not have"),
        ({"adjust": "extension"}, "after randomisation"),
        ({"adjust": "severity * coin", "n": 20}, "more than 20 patients can bear"),
        ({"n": 30, "interim": dj.GroupSequential(looks=3)}, "10 patients at the first look"),
        ({"test": "van_elteren"}, "no adjusted form"),
        ({"interim": dj.Reestimation(max_n=900)}, "does not go with adjust"),
    ],
)
def test_refusals(peer, options, words):
    with pytest.raises(dj.InputError, match=words):
        dj.power(*peer, **{"n": 100} | ANCOVA | options)


def test_arms_must_have_the_same_covariates(peer):
    table = peer.control.pmf()
    with pytest.raises(dj.InputError, match="has no covariates"):
        dj.power(table, table, n=100, **ANCOVA)
    with pytest.raises(dj.InputError, match="randomisation makes them alike"):
        dj.power(peer.control, peer.control._with(weights=np.ones(3)), n=100, **ANCOVA)
    with pytest.raises(dj.InputError, match="does not go with"):
        dj.power(peer.control, list(peer), n=300, **ANCOVA)


def test_a_checkpoint_belongs_to_its_covariates(peer, tmp_path):
    options = ANCOVA | {"n": 100, "trials": 10, "checkpoint": tmp_path / "progress.json"}
    dj.power(*peer, **options)
    with pytest.raises(dj.InputError, match="another study"):
        dj.power(*peer, **options | {"adjust": "coin"})


def test_a_ratio_of_means_has_the_power_of_a_numpy_simulation(peer):
    table = dj.power(
        peer.control, peer.control, n=300, test="mean_ratio", margin=0.9, alternative="greater", trials=TRIALS
    )
    days = peer.trials(LOOP, 300, effect=0)[3]
    p_values = stats.ttest_ind(
        days[:, 1::2], 0.9 * days[:, ::2], axis=1, equal_var=False, alternative="greater"
    ).pvalue
    assert peer.agrees(table.at[0, "power"], TRIALS, p_values < 0.05)
    assert abs(table.at[0, "type1_error"] - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / TRIALS)

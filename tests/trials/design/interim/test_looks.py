import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from tests.monte_carlo import Pmf, assert_rate
from tests.scenario import CONTROL, EXPECTED, TREATED

TRIALS = 100_000


def test_three_looks_hold_the_size_and_spend_it_as_planned():
    summary = dj.interim_summary(CONTROL, TREATED, n=900, interim=dj.GroupSequential(looks=3), trials=TRIALS)
    assert summary.looks.efficacy_z.round(3).tolist() == [3.710, 2.511, 1.993]
    assert summary.looks.n.tolist() == [300, 600, 900]
    spent = 4 * stats.norm.sf(stats.norm.isf(0.0125) / np.sqrt([1 / 3, 2 / 3, 1]))
    assert_rate(summary.looks.null_efficacy.cumsum(), spent, TRIALS)
    assert summary.type1_error == pytest.approx(summary.looks.null_efficacy.sum())
    assert "Expected size" in repr(summary)
    assert "<table" in summary._repr_html_()


def test_stopping_matches_a_plain_simulation():
    interim = dj.GroupSequential(looks=[0.4, 1], spending="pocock", futility=0.5)
    summary = dj.interim_summary(CONTROL, TREATED, n=200, interim=interim, alternative="greater", alpha=0.025)
    random = np.random.default_rng(0)
    arms = [
        np.cumsum([random.multinomial(n, EXPECTED[pmf], 30_000) for n in (40, 60)], axis=0)
        for pmf in ("control_pmf", "treated_pmf")
    ]
    early, final = stats.norm.isf(dj.mann_whitney(*arms, alternative="greater").p_value)
    first, second = dj.spending_boundaries([0.4, 1], alpha=0.025, spending="pocock", sides=1)
    going_on = (early > 0.5) & (early <= first)
    expected = [np.mean(early > first), np.mean(going_on & (final > second)), np.mean(early <= 0.5)]
    found = [*summary.looks.alternative_efficacy, summary.looks.alternative_futility[0]]
    assert_rate(found, expected, 10_000, reference_trials=30_000)
    assert summary.expected_n == pytest.approx(200 - 120 * (found[0] + found[2]))
    assert summary.final_sizes.set_index("n").alternative[80] == pytest.approx(found[0] + found[2])
    assert summary.type1_error_with_futility < summary.type1_error
    table = dj.power(CONTROL, TREATED, n=[100, 200], interim=interim, alternative="greater", alpha=0.025)
    assert (table.power[1], table.expected_n[1]) == (summary.power, summary.expected_n)


def test_reestimation_holds_the_size_and_recovers_lost_power():
    planned = (CONTROL, dj.calibrate(CONTROL, "extension.mu", median_difference=1).treated)
    # More deaths than planned dilute the same effect on the stay.
    actual = [arm.replace({"p_death": 0.08}) for arm in planned]
    interim = dj.Reestimation(min_n=850, max_n=1600, planned=planned)
    summary = dj.interim_summary(*actual, n=850, interim=interim, trials=40_000)
    assert_rate(summary.type1_error, 0.05, 40_000)
    assert dj.power(*actual, n=850).power[0] < 0.78
    assert summary.power == pytest.approx(0.9, abs=0.02)
    assert summary.final_sizes.n.agg(["min", "max"]).tolist() == [850, 1600]
    np.testing.assert_allclose(summary.final_sizes[["null", "alternative"]].sum(), 1)


def test_reestimation_without_room_is_the_fixed_design():
    resized = dj.power(CONTROL, TREATED, n=200, interim=dj.Reestimation(max_n=200))
    fixed = dj.power(CONTROL, TREATED, n=200)
    assert resized.drop(columns="expected_n").equals(fixed)


def test_reestimation_of_a_large_trial_splits_counts():
    arms = Pmf(0.5, 0.5), Pmf(0.49, 0.51)
    summary = dj.interim_summary(*arms, n=60_000, interim=dj.Reestimation(max_n=200_000))
    assert summary.expected_n == pytest.approx(((1.96 + 1.2816) / 0.01) ** 2, rel=0.01)
    assert_rate([summary.power, summary.type1_error], [0.9, 0.05], 10_000)


def test_looks_raise_the_largest_size_by_the_known_factor():
    fixed, pocock = (
        dj.sample_size(CONTROL, TREATED, trials=40_000, interim=interim)
        for interim in (None, dj.GroupSequential(looks=3, spending="pocock"))
    )
    # Jennison and Turnbull's inflation for three Pocock looks at 90% power is 1.15.
    assert pocock.n == pytest.approx(1.15 * fixed.n, abs=2 * (pocock.upper - pocock.lower))


def test_a_p_value_of_one_does_not_stop_a_trial_with_no_futility_rule():
    def rejects_late(control, treated):
        return jnp.where(control.sum() < 20, 1.0, 0.0)

    options = {"test": rejects_late, "alternative": "greater", "interim": dj.GroupSequential(looks=2)}
    row = dj.power(Pmf(0.5, 0.5), Pmf(0.5, 0.5), n=60, trials=10, **options).iloc[0]
    assert (row.power, row.expected_n) == (1, 60)


@pytest.mark.parametrize("listed", [jnp.array, np.float32, pd.Series])
def test_looks_may_be_any_kind_of_list(listed):
    given = dj.GroupSequential(looks=listed([0.5, 1]), futility=listed([0.25]))
    assert repr(given) == repr(dj.GroupSequential(looks=[0.5, 1], futility=[0.25]))


@pytest.mark.parametrize("number", [jnp.array, np.array, np.float32])
def test_plans_may_hold_any_kind_of_number(number):
    for plan, values in [
        (dj.GroupSequential, {"looks": 2, "futility": 0.25}),
        (dj.Reestimation, {"max_n": 300, "min_n": 100, "fraction": 0.5, "power": 0.75}),
    ]:
        given, plain = (
            dj.power(CONTROL, TREATED, n=200, trials=100, interim=plan(**options))
            for options in ({name: number(value) for name, value in values.items()}, values)
        )
        pd.testing.assert_frame_equal(given, plain)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dj.GroupSequential(looks=["0.5", "1"]), "looks is '0.5'"),
        (lambda: dj.sample_size(CONTROL, TREATED, interim=dj.Reestimation(max_n=900)), "sets its own size"),
        (
            lambda: dj.power(CONTROL, TREATED, n=90, test=jnp.dot, interim=dj.GroupSequential(futility=0)),
            "benefit from harm",
        ),
        (lambda: dj.GroupSequential(looks=[0.3, 0.6]), "End with 1"),
        (lambda: dj.GroupSequential(looks=0), "looks is 0"),
        (lambda: dj.GroupSequential(spending="pocok"), "Did you mean 'pocock'"),
        (lambda: dj.GroupSequential(futility=[0]), "Give 2"),
        (lambda: dj.Reestimation(max_n=100, min_n=200), "min_n is 200"),
        (lambda: dj.power(CONTROL, TREATED, n=300, interim=dj.Reestimation(max_n=200)), "n is 300"),
        (lambda: dj.power(CONTROL, CONTROL, n=100, interim=dj.Reestimation(max_n=200)), "needs an effect"),
        (lambda: dj.interim_summary(CONTROL, TREATED, n=100), "no interim"),
    ],
)
def test_impossible_plans_are_named(make, message):
    with pytest.raises(dj.InputError, match=message):
        make()

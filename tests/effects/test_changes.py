import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dahjax as dj
from dahjax.effects import model_parts
from dahjax.effects.kinds import kind_cells, kind_shares
from dahjax.effects.odds import common_odds_ratio
from dahjax.effects.solver import solve
from dahjax.models.batching import in_float64
from tests.scenario import CONTROL, EXPECTED

# Many of these stays outlast the window, and care depends on the kind of patient and on the stay.
KINDS = dj.Mixture(
    dj.DivideAndConquer(
        window=14,
        min_stay=np.array([2, 3, 2]),
        p_death=np.array([0.05, 0.3, 0.1]),
        extension=dj.ZeroInflated(dj.NegativeBinomial(mu=np.array([3.0, 9.0, 5.0]), sigma=0.8), 0.1),
        care=dj.ByExtension(dj.Poisson(mu=np.array([[0.2, 0.5], [0.4, 1.0], [0.2, 0.5]]))),
        protocol=dj.Categorical(np.array([0.1, 0.3, 0.6])),
    ),
    [0.5, 0.2, 0.3],
)
TABLE = dj.Tabulated([0.3, 0.1, 0.2, 0.4], p_death=0.25)


def pmf(arm):
    with jax.enable_x64():
        return np.asarray(in_float64(arm).pmf())


def odds_above(chances):
    below = np.cumsum(chances)[:-1]
    return (1 - below) / below


@pytest.mark.parametrize("control", [CONTROL, KINDS], ids=["one kind", "kinds"])
def test_a_stay_ratio_multiplies_mu_even_beyond_the_window(control):
    effect = dj.state_effect(control, stay_ratio=0.6)
    expected = pmf(control.shift({"extension.mu": np.log(0.6)}))
    np.testing.assert_allclose(pmf(effect.treated), expected, atol=1e-10)
    gain = (expected - pmf(control)) @ np.arange(expected.size)
    assert effect.faces.at["mean_difference", "effect"] == pytest.approx(gain, abs=1e-9)


def test_the_stay_has_the_band_of_the_reference():
    effect = dj.calibrate(CONTROL, "stay", median_difference=2)
    assert [effect.lower, effect.upper] == pytest.approx(EXPECTED["band"], abs=1e-7)
    np.testing.assert_allclose(pmf(effect.treated), EXPECTED["treated_pmf"], atol=1e-7)
    curve = effect.curve()
    assert curve.coefficient.between(effect.lower, effect.upper).equals(curve.value == 2)


def test_the_stay_means_the_same_under_a_hurdle_as_under_zero_inflation():
    base = dj.NegativeBinomial(mu=5.0, sigma=1.0)
    twins = dj.ZeroInflated(base, 0.2), dj.Hurdle(base, 0.2 + 0.8 / 6)
    arms = [dj.Flipped(window=30, p_death=0.1, away=away) for away in twins]
    first, second = (pmf(dj.calibrate(arm, "stay", mean_difference=1).treated) for arm in arms)
    np.testing.assert_allclose(first, second, atol=1e-10)
    first, second = (pmf(dj.calibrate(arm, "away.mu", mean_difference=1).treated) for arm in arms)
    assert abs(first - second).max() > 0.03


def test_all_three_parts_together_match_enumeration(monkeypatch):
    members, weights = KINDS.components, np.array([0.5, 0.2, 0.3])
    shift = optimize.brentq(
        lambda c: weights @ special.expit(special.logit(members.p_death) + c) - 0.08, -5, 5
    )
    deaths = special.expit(special.logit(members.p_death) + shift)

    def enumerated(log_odds):
        days, readmitted, stays = np.eye(15)[0] * 0.08, 0, 0
        for kind, floor in enumerate(members.min_stay):
            extension = 0.9 * stats.nbinom.pmf(np.arange(150), 1.25, 1 / (1 + 0.8 * 0.7 * [3, 9, 5][kind]))
            chances = np.bincount(np.minimum(np.arange(1, 150) + floor, 14), extension[1:])
            chances[:3] += (0.1 + extension[0]) * np.array([0.1, 0.3, 0.6])
            for stay, chance in enumerate(chances * weights[kind] * (1 - deaths[kind])):
                mu = members.care.distribution.mu[kind, int(stay > floor)]
                care = np.bincount(np.minimum(np.arange(40), 14 - stay), stats.poisson.pmf(np.arange(40), mu))
                care[1:] *= np.exp(log_odds)
                care *= chance / care.sum()
                days[: care.size] += care[::-1]
                readmitted, stays = readmitted + care[1:].sum(), stays + stay * chance
        return days, readmitted / 0.92, stays / 0.92

    days, _, stay = enumerated(optimize.brentq(lambda c: enumerated(c)[1] - 0.15, -5, 5))
    for cells in (2**22, 1):  # Care tables are then made one at a time, and not kept.
        monkeypatch.setattr(model_parts, "_CELLS_AT_ONCE", cells)
        monkeypatch.setattr(model_parts, "_CELLS_KEPT", cells)
        effect = dj.state_effect(KINDS, stay_ratio=0.7, mortality=0.08, readmission_rate=0.15)
        np.testing.assert_allclose(pmf(effect.treated), days, atol=1e-9)
        faces = effect.faces["treated"][["mortality", "mean_stay", "readmission_rate"]]
        assert faces.tolist() == pytest.approx([0.08, stay, 0.15], abs=1e-8)
    np.testing.assert_allclose(kind_cells(effect.treated)[:, 0, 0], deaths)
    assert "30% shorter, and mortality of 8% in place of 11.5%, and 15% of survivors" in effect.description


@pytest.mark.parametrize("part", ["stay", "mortality", "readmission", "odds"])
def test_every_part_meets_every_kind_of_target(part):
    control = pmf(KINDS)
    treated = pmf(dj.calibrate(KINDS, part, mean_difference=-0.2).treated)
    assert (treated - control) @ np.arange(15) == pytest.approx(-0.2, abs=1e-9)
    pairs = np.outer(pmf(dj.calibrate(KINDS, part, win_probability=0.51).treated), control)
    assert np.tril(pairs, -1).sum() + np.trace(pairs) / 2 == pytest.approx(0.51, abs=1e-9)
    treated = pmf(dj.calibrate(CONTROL, part, median_difference=-1).treated)
    assert np.argmax(treated.cumsum() >= 0.5) == 81


@pytest.mark.parametrize("part", ["stay", "odds", "extension.mu"])
def test_the_rest_of_a_gain_comes_from_the_part_that_is_moved(part):
    effect = dj.calibrate(CONTROL, part, mean_difference=2, given={"mortality": 0.005})
    assert (pmf(effect.treated) - pmf(CONTROL)) @ np.arange(91) == pytest.approx(2, abs=1e-8)
    assert float(effect.treated.p_death) == pytest.approx(0.005)
    assert not effect.warnings
    np.testing.assert_array_equal(pmf(pickle.loads(pickle.dumps(effect)).treated), pmf(effect.treated))


def test_a_given_readmission_rate_holds_as_the_stay_moves():
    effect = dj.calibrate(KINDS, "stay", mean_difference=1.5, given={"readmission_rate": 0.1})
    assert effect.faces.at["readmission_rate", "treated"] == pytest.approx(0.1)
    assert (pmf(effect.treated) - pmf(KINDS)) @ np.arange(15) == pytest.approx(1.5, abs=1e-8)


def test_an_odds_ratio_is_hmiscs_pomodm():
    treated = dj.state_effect([0.1, 0.2, 0.4, 0.3], odds_ratio=1.2).treated
    np.testing.assert_allclose(pmf(treated), [0.08474576, 0.17841213, 0.39721946, 0.33962264], atol=1e-8)


def test_an_odds_ratio_is_that_of_the_whole_arm_at_every_day():
    effect = dj.state_effect(KINDS, odds_ratio=1.5)
    np.testing.assert_allclose(odds_above(pmf(effect.treated)) / odds_above(pmf(KINDS)), 1.5)
    np.testing.assert_allclose(kind_shares(KINDS) @ kind_cells(effect.treated).sum(1), pmf(effect.treated))
    assert effect.faces.at["odds_ratio", "effect"] == pytest.approx(1.5)
    assert effect.treated.p_death == pytest.approx(special.expit(special.logit(0.115) - np.log(1.5)))


def test_the_odds_ratio_shown_is_that_of_a_proportional_odds_fit():
    counts = np.array([[30, 10, 20, 40], [10, 25, 15, 50]])
    arm, days = np.divmod(np.repeat(np.arange(8), counts.ravel()), 4)
    fitted = OrderedModel(days, arm[:, None], distr="logit").fit(method="newton", disp=False)
    assert common_odds_ratio(*counts / 100) == pytest.approx(np.exp(fitted.params[0]), rel=1e-5)
    assert common_odds_ratio(np.array([1.0, 0]), np.array([0.5, 0.5])) == np.inf


def test_a_tables_days_away_count_as_its_stay_and_it_says_so():
    effect = dj.state_effect(TABLE, stay_ratio=0.5)
    away = sum(p * stats.binom.pmf(np.arange(4), days, 0.5) for days, p in enumerate([0.4, 0.2, 0.1, 0.05]))
    np.testing.assert_allclose(pmf(effect.treated), away[::-1] + np.array([0.25, 0, 0, 0]))
    assert "total days only" in effect.warnings[0]


def test_a_target_near_the_most_that_a_part_gives_warns():
    # With no deaths the mean would be 1.7 / 0.75, which is a gain of 0.567.
    assert not dj.calibrate(TABLE, "mortality", mean_difference=0.3).warnings
    near = dj.calibrate(TABLE, "mortality", mean_difference=0.51)
    assert "90% of the most that mortality can give, which is a mean difference of 0.567" in near.warnings[0]
    assert "Warning: The target" in repr(near)
    past = dj.calibrate(TABLE, "odds", mean_difference=0.1, given={"mortality": 0.1})
    assert "goes past the target by itself" in past.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.state_effect(TABLE), "No effect is stated"),
        (lambda: dj.state_effect(TABLE, odds_ratio=3, mortality=0.2), "mortality of 0.1, so it contradicts"),
        (lambda: dj.state_effect(TABLE, mortality=15), "0.15 for 15%"),
        (lambda: dj.state_effect(TABLE, stay_ratio=-1), "above 0"),
        (lambda: dj.state_effect(TABLE, readmission_rate=0.1), "no later care.*'stay' or"),
        (lambda: dj.state_effect([0.5, 0.5], mortality=0.1), "give p_death.*on 'odds'"),
        (lambda: dj.state_effect(KINDS, readmission_rate=0.99), r"reaches from 0.000 to 0.915"),
        (lambda: dj.state_effect("control", odds_ratio=2), "control is a str"),
        (lambda: dj.calibrate(TABLE, "mortality", mean_difference=1), "reaches from -1.7 to 0.5667"),
        (lambda: dj.calibrate(TABLE, "odds", median_difference=1), "only at its limit"),
        (lambda: dj.calibrate(TABLE, "extension.mu", mean_difference=1), "Choose from 'stay'"),
        (
            lambda: dj.calibrate(TABLE, "stay", mean_difference=2, given={"mortality": 0.2}),
            "with mortality 0.2,",
        ),
        (lambda: dj.calibrate(TABLE, "stay", mean_difference=1, given={"stay_ratio": 0.8}), "is not free"),
        (lambda: dj.calibrate(TABLE, "p_death", mean_difference=1, given={"mortality": 0.1}), "is not free"),
        (lambda: dj.calibrate(TABLE, "odds", mean_difference=1, given={"stay_ratio": 0.8}), "could not keep"),
        (lambda: dj.calibrate(TABLE, "stay", mean_difference=1, given={"mortalty": 0.1}), "Did you mean"),
    ],
)
def test_a_contradictory_or_unreachable_effect_names_its_cause(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


def test_the_search_agrees_with_the_compiled_bisection(x64):
    targets = np.arange(-6.0, 5)
    lower, upper, reached = jax.device_get(
        solve(in_float64(CONTROL), "extension.mu", "median_difference", targets)
    )
    assert reached.sum() == 10
    for target, *edges in zip(targets[reached], lower[reached], upper[reached], strict=True):
        effect = dj.calibrate(CONTROL, "extension.mu", median_difference=target)
        assert [effect.lower, effect.upper] == pytest.approx(edges, abs=1e-8)


@pytest.mark.parametrize("parameter", ["stay", "extension.mu"])
def test_the_pure_calibration_survives_jit_vmap_and_grad(parameter):
    def coefficient(mu, gain):
        control = dj.DivideAndConquer(window=40, p_death=0.1, extension=dj.Poisson(mu=mu))
        return dj.coefficient_for(control, parameter, mean_difference=gain)

    mu, gain = np.array([4.0, 6.0, 6.0]), np.array([1.0, -2.0, 9.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(coefficient)))(mu, gain)
    left = (mu - gain / 0.9)[:2]
    np.testing.assert_allclose(values, [*np.log(left / mu[:2]), np.nan], atol=1e-3)
    np.testing.assert_allclose(slopes[:2], 1 / left - 1 / mu[:2], atol=1e-3)


def test_the_pure_calibration_finds_an_odds_ratio():
    found = dj.coefficient_for(TABLE, "odds", win_probability=0.6)
    assert found == pytest.approx(dj.calibrate(TABLE, "odds", win_probability=0.6).coefficient, abs=1e-5)

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.effects.kinds import kind_cells

KEY, N = jax.random.key(0), 96


def fits(days, pmf):
    """The largest gap between the cdfs is within the DKW bound, at a level of 0.001."""
    days = np.ravel(days)
    found = np.bincount(days, minlength=len(pmf)).cumsum() / days.size
    return abs(found - np.cumsum(pmf)).max() < np.sqrt(np.log(2_000) / (2 * days.size))


def test_patients_have_their_kinds_outcomes_and_the_call_is_pure(peer):
    def simulate(key, coefficient):
        treated = peer.control.shift({"extension.mu": coefficient})
        return dj.simulate_trials(key, peer.control, treated, n=3_000, allocation=2)

    trials = jax.device_get(jax.jit(jax.vmap(simulate, (0, None)))(jax.random.split(KEY, 20), -0.15))
    assert list(trials) == ["arm", "severity", "coin", "died", "initial_stay", "care_days", "dah"]
    assert trials.arm.sum(1).tolist() == [2_000] * 20
    np.testing.assert_array_equal(
        trials.dah, (1 - trials.died) * (14 - trials.initial_stay - trials.care_days)
    )
    assert fits(2 * trials.severity + trials.coin, np.repeat(peer.control.weights, 2) / 2)
    for arm, model in enumerate(peer):
        for severity, cells in enumerate(kind_cells(model)):
            chosen = (trials.arm == arm) & (trials.severity == severity)
            assert fits((15 * (1 - trials.died) + trials.dah)[chosen], cells.ravel())


def test_observed_patients_keep_their_covariates_under_every_effect(pilot):
    control = dj.Observed(pilot, window=90, min_stay=4)
    treated = dj.state_effect(control, stay_ratio=0.7, mortality=0.1, readmission_rate=0.4).treated
    trials = jax.device_get(dj.simulate_trials(KEY, control, treated, n=200, trials=400, covariates="id"))
    controls = trials.arm == 0
    np.testing.assert_array_equal(
        trials.dah[controls], control.patients["dah"].to_numpy()[trials.id[controls] - 1]
    )
    assert fits(trials.dah[~controls], treated.pmf())
    assert fits(trials.died[~controls], [0.9, 0.1])
    assert fits(trials.care_days[~controls & (trials.died == 0)], treated._survivors.sum(0))


def test_strata_and_switching_with_an_arm_that_hides_its_stays(peer):
    control = dj.Strata({"a": peer.control, "b": peer.control.shift({"extension.mu": 0.5})}, shares=[3, 1])
    treated = dj.state_effect(control, odds_ratio=3).treated
    trials = jax.device_get(
        dj.simulate_trials(KEY, control, treated, n=200, trials=200, switching={"treated": 0.3})
    )
    assert "initial_stay" not in trials
    assert np.bincount(2 * trials.arm[0] + trials.stratum[0]).tolist() == [75, 25, 75, 25]
    assert fits(trials.dah[trials.arm == 0], control.pmf())
    assert fits(trials.dah[trials.arm == 1], 0.3 * control.pmf() + 0.7 * treated.pmf())


def mild_in_jax(trial):
    means, variances = [], []
    for arm in (0, 1):
        among = (trial["arm"] == arm) & (trial["severity"] == 0) & ~trial["lost"]
        means.append(jnp.mean(trial.dah, where=among))
        variances.append(jnp.var(trial.dah, where=among, ddof=1) / among.sum())
    return jax.scipy.stats.norm.sf((means[1] - means[0]) / jnp.sqrt(sum(variances)))


def mild_in_pandas(trial):
    mild = trial[trial["severity"] == "mild"]
    return z_test(mild["dah"].to_numpy(), mild["arm"].to_numpy() == 1)


def z_test(days, arm):
    first, second = days[~arm], days[arm]
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return stats.norm.sf((second.mean() - first.mean()) / error)


DESIGN = {"n": N, "alternative": "greater", "dropout": 0.2}


def test_a_jax_function_has_the_power_of_a_numpy_loop_and_of_its_twin(peer):
    table = dj.power(*peer, test=mild_in_jax, trials=4_000, **DESIGN)
    arm, severity, _, days = peer.trials(2_000, N)
    kept = (severity == 0) & (np.random.default_rng(0).random(arm.shape) > 0.2)
    p_values = np.array([z_test(y[k], a[k]) for y, a, k in zip(days, arm, kept, strict=True)])
    assert peer.agrees(table.at[0, "power"], 4_000, p_values < 0.05)
    pd.testing.assert_frame_equal(
        *(dj.power(*peer, test=test, trials=150, **DESIGN) for test in (mild_in_jax, mild_in_pandas))
    )


def test_a_python_functions_failures_are_counted_and_shown(peer, capsys):
    failures = []

    def fragile(trial: pd.DataFrame):
        assert isinstance(trial, pd.DataFrame)
        if trial["died"].to_numpy().sum() > 3:
            failures.append(len(trial))
            raise np.linalg.LinAlgError("Singular matrix")
        return 0.01

    table = dj.power(*peer, test=fragile, trials=50, progress=True, **DESIGN)
    assert table.at[0, "failed_trials"] == len(failures) > 0
    assert table.at[0, "power"] == 1
    assert any("LinAlgError: Singular matrix" in each for each in table.attrs["warnings"])
    assert "Simulating trials" in capsys.readouterr().err


def test_a_checkpoint_is_not_taken_for_another_functions(peer, tmp_path):
    for p_value, power in ((0.01, 1), (0.5, 0)):
        table = dj.power(
            *peer, test=lambda trial, p=p_value: p, trials=8, checkpoint=tmp_path / "kept.json", **DESIGN
        )
        assert table.at[0, "power"] == power


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"test": lambda trial: jnp.mean(trial.dah) / 14}, "analyse those who were lost"),
        ({"test": lambda trial: trial["days"]}, "KeyError: 'days'.*columns are arm, severity"),
        ({"test": lambda trial: trial.describe()}, "Return one p-value"),
        ({"test": lambda trial: jnp.mean(trial.dah * (trial.severity == "mild"))}, "compares with 'mild'"),
        ({"death_worst": True}, "ranks its patients itself"),
        ({"adjust": "severity"}, "test of your own"),
        ({"interim": dj.Reestimation(max_n=200)}, "does not go with a Reestimation"),
        ({"n": 10**6}, "to 200,000"),
    ],
)
def test_refusals(peer, options, words):
    with pytest.raises(dj.InputError, match=words):
        dj.power(*peer, **DESIGN | {"test": mild_in_pandas, "trials": 8} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"key": 0}, "random key first"),
        ({"covariates": ["age"]}, "do not have"),
        ({"trials": 10**7}, "trials is"),
    ],
)
def test_refusals_of_arrays(peer, options, words):
    with pytest.raises(dj.InputError, match=words):
        dj.simulate_trials(**{"key": KEY, "control": peer.control, "treated": peer.treated, "n": N} | options)

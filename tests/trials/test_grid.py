import jax
import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from tests.scenario import CONTROL, EXPECTED

SMALL = dj.DivideAndConquer(window=20, min_stay=2, p_death=0.05, extension=dj.Poisson(mu=5.0))


def test_each_row_is_the_power_of_its_scenario():
    grid = dj.power_grid(
        SMALL,
        "extension.mu",
        mean_difference=np.linspace(0.1, 2, 20),
        vary={"p_death": [0.0, 0.2], "extension.mu": [4, 6]},
        alpha=[0.05, 0.01],
        n=[60, 30],
        trials=500,
        seed=4,
    )
    assert len(grid) == 20 * 4 * 2 * 2
    for _, row in grid.sample(12, random_state=0).iterrows():
        control = SMALL.replace({name: row[name] for name in ("p_death", "extension.mu")})
        effect = dj.calibrate(control, "extension.mu", mean_difference=row.mean_difference)
        alone = dj.power(control, effect.treated, n=row.n, alpha=row.alpha, trials=500, seed=4).iloc[0]
        assert row.coefficient == pytest.approx(effect.coefficient)
        pd.testing.assert_series_equal(row[alone.index], alone, check_names=False)


def test_shared_random_numbers_make_differences_precise():
    grid = dj.power_grid(SMALL, "extension.mu", coefficient=np.linspace(-0.2, -0.21, 11), n=100)
    # Each step adds 0.003 of power, under half the standard error of an independent difference.
    assert grid.power.is_monotonic_increasing


def test_other_values_compile_nothing(caplog, monkeypatch):
    monkeypatch.setenv("DAHJAX_NO_CACHE", "1")

    def grid(scale, **options):
        control = SMALL.replace({"p_death": 0.1 * scale})
        vary = {"extension.mu": [3 * scale, 5]}
        dj.power_grid(control, "extension.mu", mean_difference=[scale / 2, 1], vary=vary, **options)

    grid(1, n=[20, 40], trials=100)
    jax.config.update("jax_log_compiles", True)
    try:
        grid(1.5, n=range(10, 300, 10), trials=999, seed=7, alpha=0.01, allocation=2, dropout=0.1)
        assert "Compiling" not in caplog.text
        grid(1.5, n=20, alpha=[0.1, 0.2, 0.3])
        assert caplog.text.count("Compiling") == 1
    finally:
        jax.config.update("jax_log_compiles", False)


def test_sizes_needed_interpolates_and_says_what_it_cannot():
    grid = dj.power_grid(
        CONTROL, "extension.mu", median_difference=[1, 2, 3, 9], n=[150, 200, 400], trials=50_000
    )
    assert grid.coefficient[3] == pytest.approx(EXPECTED["coefficient"])
    assert "1 of 4 scenarios" in grid.attrs["warnings"][0]
    needed = dj.sizes_needed(grid)
    assert needed.status.tolist() == ["above the grid", "ok", "below the grid", "no result"]
    assert needed.n[1] == pytest.approx(248, abs=4 * 1.3)
    assert needed.n.isna().sum() == 3


def test_a_target_out_of_reach_has_no_expected_size_or_duration():
    options = {"interim": dj.GroupSequential(), "accrual": 20, "trials": 50}
    grid = dj.power_grid(CONTROL, "extension.mu", median_difference=[2, 9], n=300, **options)
    expected = grid[["power", "expected_n", "expected_overrun", "expected_months"]]
    assert expected.isna().to_numpy().tolist() == [[False] * 4, [True] * 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"p_deth": [0.1]}}, "Did you mean 'p_death'"),
        ({"vary": {"p_death": [0.1, 1.5]}}, "p_death is 1.5"),
        ({"vary": {"p_death": np.linspace(0, 1, 2000)}, "n": range(10, 2000)}, "split it"),
        ({"coefficient": None, "mean_difference": 50}, "cannot give"),
        ({"interim": dj.Reestimation(max_n=100)}, "no grid"),
    ],
)
def test_impossible_grids_are_refused(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power_grid(SMALL, "extension.mu", **{"coefficient": -0.1, "n": 50} | arguments)

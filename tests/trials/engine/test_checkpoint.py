import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest

import dahjax as dj
from dahjax.trials.engine import runner
from tests.monte_carlo import Pmf

ARMS = Pmf(0.5, 0.3, 0.2), Pmf(0.3, 0.3, 0.4)
STUDY = {"n": [20, 60], "trials": 100_000, "seed": 3}


def stop_after(monkeypatch, rounds):
    """Ctrl-C, once this many rounds of blocks are done."""
    simulate, allowed = runner._simulate, iter(range(rounds))

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(runner, "_simulate", interrupted)


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, rounds):
    path = tmp_path / "run.json"
    with monkeypatch.context() as patch:
        stop_after(patch, rounds)
        with pytest.raises(KeyboardInterrupt):
            dj.power(*ARMS, **STUDY, checkpoint=path)
    (saved,) = json.loads(path.read_text())["runs"].values()
    assert 0 < saved["done"] < STUDY["trials"]
    # Another kind of device would go on in blocks of another size.
    monkeypatch.setattr("dahjax.trials.simulation.block_size", lambda _: 96)
    resumed = dj.power(*ARMS, **STUDY, checkpoint=path)
    monkeypatch.undo()
    pd.testing.assert_frame_equal(resumed, dj.power(*ARMS, **STUDY))


def test_a_finished_search_is_not_repeated(tmp_path, monkeypatch):
    first = dj.sample_size(*ARMS, checkpoint=tmp_path / "run.json")
    stop_after(monkeypatch, 0)
    assert repr(dj.sample_size(*ARMS, checkpoint=tmp_path / "run.json")) == repr(first)


def test_the_first_format_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "formats" / "checkpoint_v1.json", tmp_path)
    pd.testing.assert_frame_equal(dj.power(*ARMS, **STUDY, checkpoint=path), dj.power(*ARMS, **STUDY))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 4},
        {"trials": 101},
        {"n": [20, 62]},
        {"alpha": 0.01},
        {"test": "welch"},
        {"alternative": "less"},
        {"allocation": 2},
        {"dropout": 0.1},
        {"interim": dj.GroupSequential(looks=2)},
        {"treated": Pmf(0.3, 0.31, 0.39)},
    ],
)
def test_another_studys_checkpoint_is_refused_and_kept(tmp_path, change):
    study = {
        "control": ARMS[0],
        "treated": ARMS[1],
        **STUDY,
        "trials": 100,
        "checkpoint": tmp_path / "run.json",
    }
    dj.power(**study)
    before = study["checkpoint"].read_bytes()
    with pytest.raises(dj.InputError, match="another study"):
        dj.power(**study | change)
    assert study["checkpoint"].read_bytes() == before


def test_the_digits_of_seed_and_trials_do_not_run_together(tmp_path):
    dj.power(*ARMS, n=20, seed=1, trials=2500, checkpoint=tmp_path / "run.json")
    with pytest.raises(dj.InputError, match="another study"):
        dj.power(*ARMS, n=20, seed=12, trials=500, checkpoint=tmp_path / "run.json")


def test_a_users_test_is_known_by_its_program(tmp_path):
    def power(fewest):
        # All such tests agree on a large trial.
        def test(control, treated):
            return jnp.where(treated[-1] >= fewest, 0.01, 0.5)

        return dj.power(*ARMS, n=20, trials=100, test=test, checkpoint=tmp_path / "run.json")

    pd.testing.assert_frame_equal(power(3), power(3))
    with pytest.raises(dj.InputError, match="another study"):
        power(4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:50], "can be read"),
        (lambda text: "[1]", "can be read"),
        (lambda text: text.replace('"done": 100', '"done": 10'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "later dahjax"),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, damage, message):
    path = tmp_path / "run.json"
    dj.power(*ARMS, n=20, trials=100, checkpoint=path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(dj.InputError, match=message):
        dj.power(*ARMS, n=20, trials=100, checkpoint=path)

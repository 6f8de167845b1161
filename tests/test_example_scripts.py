import runpy
import shutil
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(EXAMPLES, tmp_path / "examples")


def test_the_simulated_episodes_come_from_their_script(copy):
    names = ["simulated_episodes.csv", "simulated_patients.csv"]
    for name in names:
        (copy / name).unlink()
    runpy.run_path(str(copy / "simulate_episodes.py"), run_name="__main__")
    for name in names:
        assert (copy / name).read_text() == (EXAMPLES / name).read_text()


def test_the_walkthrough_figure_is_drawn(copy):
    Path("docs/images").mkdir(parents=True)
    runpy.run_path(str(copy / "dah_figure.py"))
    assert Path("docs/images/dah.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_example_for_jax_users_is_right(x64, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)  # x64 is on for this test alone
    found = runpy.run_path(str(EXAMPLES / "jax_transformations.py"))
    control = found["control"]
    assert found["slopes"].p_death == pytest.approx(-control.mean() / (1 - control.p_death))
    survivors = control.replace({"p_death": 0.0})
    treated = survivors.replace({"extension.mu": control.extension.mu * found["ratios"][2]})
    assert 0.8 * (treated.mean() - survivors.mean()) == pytest.approx(1)

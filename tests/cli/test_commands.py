import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.cli import main
from tests.scenario import CONTROL, TREATED
from tests.studies import EFFECT, ENDPOINT, EXAMPLES, NO_EXTRAS, PARAMETERS, PILOT, TRIAL, write_study


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DAHJAX_NO_CACHE", "1")


def run(*arguments):
    return main([str(each) for each in arguments])


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dahjax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "design" in done.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas", "pydantic"}


def test_a_new_user_gets_from_the_example_to_a_report(tmp_path, capsys):
    assert run("example") == 0
    assert "dahjax design dahjax-example/notacs.toml --out results" in capsys.readouterr().out
    assert run("design", "dahjax-example/notacs.toml", "--out", "results") == 0
    record = json.loads((tmp_path / "results" / "results.json").read_text())
    printed = capsys.readouterr().out
    assert f"Enrol {record['n']} patients" in printed
    assert "simulated pilot" in printed
    assert {path.name for path in (tmp_path / "results").iterdir()} == set(record["files"])
    assert (record["format"], record["seed"], record["versions"]["dahjax"]) == (1, 1, dj.__version__)
    power = pd.read_csv("results/power.csv")
    assert power["n"].tolist() == list(range(100, 2001, 100))
    assert power["n"][power["power"] < 0.89].max() < record["n"] <= power["n"][power["power"] > 0.91].min()
    assert set(dj.load_results("results").tables["uncertainty"]["rule"]) == {"fixed", "recalibrated"}


def test_init_writes_a_study_that_runs_and_never_replaces_one(tmp_path, capsys):
    assert run("init", EXAMPLES / "simulated_pilot.csv") == 0
    assert run("simulate", "study.toml", "--n", 200, "--out", "trial.csv") == 0
    (tmp_path / "study.toml").write_text("mine")
    assert run("init", EXAMPLES / "simulated_pilot.csv") == 2
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_an_edited_example_is_not_replaced(tmp_path, capsys):
    assert run("example", "grid", "--out", ".") == run("example", "grid", "--out", ".") == 0
    (tmp_path / "grid.toml").write_text("mine")
    assert run("example", "grid", "--out", ".") == 2
    assert (tmp_path / "grid.toml").read_text() == "mine"
    assert run("example", "--list") == 0
    assert "ventilator_free" in capsys.readouterr().out


def test_derive_gives_the_same_from_a_study_or_from_two_tables():
    tables = [EXAMPLES / "simulated_episodes.csv", EXAMPLES / "simulated_patients.csv"]
    assert run("derive", *tables, "--window", 90, "--out", "home.csv") == 0
    assert run("derive", EXAMPLES / "out_of_hospital.toml", "--out", "hospital.csv") == 0
    home, hospital, audit = map(pd.read_csv, ["home.csv", "hospital.csv", "home_audit.csv"])
    alive = home[home["died"] == 0].set_index("id")
    assert alive["dah"].tolist() == (90 - audit.groupby("id")["days"].sum())[alive.index].tolist()
    assert (hospital["dah"] >= home["dah"]).all()
    assert (hospital["dah"] > home["dah"]).any()


def test_simulated_arms_follow_their_models(tmp_path):
    study = write_study(tmp_path, ENDPOINT, PARAMETERS, EFFECT, "[trial]\nallocation = 2")
    for name, seed in [("a.csv", 1), ("b.csv", 1), ("c.csv", 2)]:
        assert run("simulate", study, "--n", 30_000, "--seed", seed, "--out", name) == 0
    first, again, other = map(pd.read_csv, ["a.csv", "b.csv", "c.csv"])
    assert first.equals(again)
    assert not first.equals(other)
    for arm, model, size in [("control", CONTROL, 10_000), ("treated", TREATED, 20_000)]:
        dah = first.loc[first["arm"] == arm, "dah"]
        assert len(dah) == size
        assert abs(dah.mean() - model.mean()) < 4 * dah.sem()


def test_a_simulated_cohort_has_its_covariates(tmp_path):
    study = write_study(tmp_path, ENDPOINT, '[control]\npublished = "notacs"\nshares.sex = 1', EFFECT)
    assert run("simulate", study, "--n", 300, "--cohort", "--out", "cohort.csv") == 0
    cohort = dj.read_pilot("cohort.csv")
    assert (len(cohort), set(cohort["sex"]), set(cohort["treatment"])) == (300, {1}, {0, 1})


def test_analyse_agrees_with_scipy(tmp_path, capsys):
    analysis = '[analysis]\narm = "treatment"\ncontrol = 0\ntest = ["mann_whitney", "welch"]'
    assert run("analyse", write_study(tmp_path, PILOT, ENDPOINT, analysis), "--out", "out") == 0
    pilot = pd.read_csv(EXAMPLES / "simulated_pilot.csv")
    dah = (90 - pilot["initial_stay"] - pilot["care_days"]) * (1 - pilot["died"])
    arms = [dah[pilot["treatment"] == arm] for arm in (1, 0)]
    expected = [stats.mannwhitneyu(*arms).pvalue, stats.ttest_ind(*arms, equal_var=False).pvalue]
    np.testing.assert_allclose(pd.read_csv("out/analysis.csv")["p_value"], expected)
    assert f"p = {expected[0]:.3g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("margin", "expected"),
    [("", "one-sided for more days: p"), ("margin = 3", "with a margin of 3 days in the mean: p")],
)
def test_analyse_names_the_hypothesis_of_a_one_sided_p_value(tmp_path, capsys, margin, expected):
    analysis = '[analysis]\narm = "treatment"\ncontrol = 0\ntest = "welch"\nalternative = "greater"'
    assert run("analyse", write_study(tmp_path, PILOT, ENDPOINT, analysis, margin), "--out", "out") == 0
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        (
            'adjust = "sex"',
            "Analysis of covariance on 100 treated and 100 control patients, adjusted for sex:",
        ),
        ('cluster = "id"', "Comparison of the clusters' mean days on 100 treated"),
    ],
)
def test_analyse_names_the_method_that_it_used_without_a_warning(tmp_path, capsys, keys, method):
    analysis = '[analysis]\narm = "treatment"\ncontrol = 0\ntest = "welch"'
    assert run("analyse", write_study(tmp_path, PILOT, ENDPOINT, analysis, keys), "--out", "out") == 0
    assert method in (said := capsys.readouterr().out)
    assert "Warning" not in said


def test_data_replaces_the_studys_file(tmp_path):
    pd.read_csv(EXAMPLES / "simulated_pilot.csv").drop(columns="care_days")[:190].to_csv(
        "mine.csv", index=False
    )
    assert (
        run("fit", write_study(tmp_path, PILOT, ENDPOINT, NO_EXTRAS), "--data", "mine.csv", "--out", "out")
        == 0
    )
    results = dj.load_results("out")
    assert results.values["data"]["patients"] == 190
    assert any("initial stay only" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("design absent.toml --out out", "Cannot read the study file"),
        ("design . --out out", "Cannot read the study file"),
        ("design pilot.csv --out out", "dahjax init"),
        ("design study.toml --out pilot.csv/out", "is not a folder"),
        ("design study.toml --out out --data absent.csv", "absent.csv"),
        ("design study.toml --out out", "[effect] is missing"),
        ("fit study.toml --out out", "initial_stay is below the minimum stay of 4 days in row 3"),
        ("analyse study.toml --out out", "[analysis] is missing"),
        ("simulate study.toml --n 0 --out out.csv", "--n is 0"),
        ("simulate study.toml --n 10 --out out", "ends in .csv"),
        ("derive study.toml --out out.csv", "nothing to derive"),
        ("derive pilot.csv pilot.csv --out out.csv", "--window"),
        ("example notax", "Did you mean 'notacs'?"),
    ],
)
def test_bad_input_gets_one_message_and_exit_code_2(tmp_path, capsys, arguments, expected):
    (tmp_path / "pilot.csv").write_text("died,initial_stay\n0,5\n0,2\n")
    write_study(tmp_path, '[data]\nfile = "pilot.csv"', ENDPOINT, TRIAL)
    assert run(*arguments.split()) == 2
    printed = capsys.readouterr()
    assert expected in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert {path.name for path in tmp_path.iterdir()} == {"pilot.csv", "study.toml"}


def test_an_input_is_never_replaced(tmp_path, capsys):
    original = (EXAMPLES / "simulated_patients.csv").read_bytes()
    (tmp_path / "patients.csv").write_bytes(original)
    episodes = EXAMPLES / "simulated_episodes.csv"
    assert run("derive", episodes, "patients.csv", "--window", 90, "--out", "patients.csv") == 2
    assert (tmp_path / "patients.csv").read_bytes() == original

import codecs
import re
from pathlib import Path

import pytest

import dahjax as dj
from dahjax.study.file.schema import known_keys
from dahjax.study.file.study_file import read_study
from tests.studies import EFFECT, ENDPOINT, EXAMPLES, PARAMETERS, PILOT, write_study


def faults(folder, *sections):
    with pytest.raises(dj.InputError) as raised:
        read_study(write_study(folder, *sections))
    return str(raised.value)


def test_all_faults_are_named_at_once(tmp_path):
    message = faults(
        tmp_path,
        '[data]\nfile = "absent.csv"\nroundng = "up"',
        "[endpoint]\nwindwo = 90",
        "[effect]\nmedian_difference = 2\nmean_difference = 1",
        "[trial]\npower = 90\ntrials = 0",
    )
    assert "has 7 faults" in message
    for expected in [
        "data.roundng is not a key. Did you mean 'rounding'?",
        "endpoint.windwo is not a key. Did you mean 'window'?",
        "endpoint.window is missing",
        "trial.power is 90. Give a number below 1",
        "trial.trials is 0. Give 1 or more.",
        "[effect] has median_difference and mean_difference",
        "absent.csv",
    ]:
        assert expected in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[trail]\nseed = 1", "Did you mean 'trial'?"),
        ("[trial]\nwindow = 90", "It belongs in [endpoint]"),
        ('[trial]\nalpha = "0.05"', "Give a number, without quotes"),
        ("[trial]\ntrials = true", "trial.trials is true"),
        ("[trial]\nallocation = nan", "finite"),
        ('[trial]\ntest = "mann-whitney"', "Did you mean 'mann_whitney'?"),
        ("[trial]\nn = []", "at least one"),
        ("[trial]\nn = { from = 100, to = 50, by = 10 }", "smaller number first"),
        ("[trial]\nn = { from = 4, to = 1e8, by = 1e-300 }", "range's length"),
        ("[trial]\nn = { from = 100, to = 200 }", "exactly three keys"),
        ("[trial]\ndropout = 10", "trial.dropout is 10. Give at most 1."),
        ("[trial]\ndropout = { rate = 0.1, odds_ratio = 1, rat = 2 }", "Did you mean 'rate'?"),
        ("[trial]\ndropout = { control = 0.1 }", "trial.dropout.treated is missing"),
        ("[trial.group_sequential]\nlooks = {}", "cannot take a value of that shape"),
        ("[trial.group_sequential]\n[trial.reestimation]\nmax_n = 100", "Keep one"),
        ("[compare]", "[compare] needs patients' data"),
        ("[grid]\nalpha = [0.05]", "grid.n is missing"),
        ("[control.fixed]\ntreatment = 0", "this control arm has none"),
        ("[control.summaries]\nmean_stay = 9", "control.summaries and by parameters"),
        (PILOT, "described by [data] and by parameters"),
        ("[trial]\nalpha = 0,05", "'alpha = 0,05'"),
        ("[trial]\ntest = \u201cwelch\u201d", "curly quotes"),
        ('[data]\nfile = "C:\\Users\\pilot.csv"', "forward slashes"),
        ("[trial]\nseed = 1\nseed = 2", "once"),
    ],
)
def test_a_fault_names_its_remedy(tmp_path, text, expected):
    assert expected in faults(tmp_path, ENDPOINT, PARAMETERS, EFFECT, text)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ('mu = "sex"', "[model.extension]"),
        ('name = "flipped_poisson"\ncare = false', "belongs to Divide & Conquer"),
        ('death = "sex"\nselect = { terms = "sex" }', "beside [model.select]"),
        ('extension = { family = "ZIPG" }', "Did you mean 'ZIPIG'?"),
        ("care = true", "model.care is true"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(tmp_path, model, expected):
    assert expected in faults(tmp_path, PILOT, ENDPOINT, f"[model]\n{model}")


def test_a_study_needs_a_control_arm_and_a_known_format(tmp_path):
    assert "Nothing describes the control arm" in faults(tmp_path, ENDPOINT)
    assert "Upgrade dahjax" in faults(tmp_path, "format = 2", "[new_section]")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-32"),
    ],
)
def test_an_editors_habits_change_nothing(tmp_path, save):
    clean = read_study(write_study(tmp_path, 'title = "Zürich"', ENDPOINT, PARAMETERS))
    (tmp_path / "saved.toml").write_bytes(save(clean.text))
    assert read_study(tmp_path / "saved.toml").study == clean.study


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "study.toml").write_bytes('\ntitle = "Zürich"'.encode("cp1252"))
    with pytest.raises(dj.InputError, match="line 2 is not UTF-8"):
        read_study(tmp_path / "study.toml")


def test_ranges_and_unquoted_dotted_keys_are_read_as_meant(tmp_path):
    study = read_study(
        write_study(
            tmp_path,
            ENDPOINT,
            "[control.summaries]\nstay_quantiles = { 0.25 = 5, 0.5 = 7 }",
            "[effect.coefficients]\nextension.mu = -0.5\np_death = -1",
            "[trial]\ntrials = 1e4\nn = 200",
            '[grid]\nparameter = "p_death"\ncoefficient = { from = -0.3, to = 0, by = 0.1 }',
            "vary.extension.mu = { from = 5, to = 8, by = 2 }",
        )
    ).study
    assert study.control.summaries.stay_quantiles == {0.25: 5, 0.5: 7}
    assert study.effect.coefficients == {"extension.mu": -0.5, "p_death": -1}
    assert (study.trial.trials, study.trial.n) == (10_000, [200])
    assert study.grid.coefficient == [-0.3, -0.2, -0.1, 0]
    assert study.grid.vary == {"extension.mu": [5, 7]}


def test_paths_start_from_the_study_but_a_replacement_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.csv").write_text("died,initial_stay\n0,5\n")
    assert read_study(EXAMPLES / "notacs.toml").files == {"data.file": EXAMPLES / "simulated_pilot.csv"}
    replaced = read_study(EXAMPLES / "notacs.toml", data="mine.csv")
    assert replaced.files == {"data.file": Path("mine.csv")}
    assert not replaced.study.data.simulated


def test_every_key_is_documented():
    page = (EXAMPLES.parent / "docs" / "study-file.md").read_text("utf-8")
    code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {key for keys in known_keys().values() for key in keys} <= code

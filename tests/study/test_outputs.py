import errno
import json
import os
import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.report.content import Content
from dahjax.study.file.study_file import read_study
from dahjax.study.results import provenance, results_of, results_text
from dahjax.trials.engine.checkpoint import Checkpoint
from tests.studies import EFFECT, ENDPOINT, PARAMETERS, TRIAL, write_study

FORMATS = Path(__file__).parents[1] / "formats"
STUDY = (ENDPOINT, PARAMETERS, EFFECT, TRIAL)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They take most of a small run's time, and nothing here reads them."""
    monkeypatch.setattr("dahjax.study.run.drawn", lambda name, draw: "")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def interrupted(study, out, monkeypatch):
    """Ctrl-C just after the first save."""
    save = Checkpoint.save

    def save_and_stop(self, *arguments, now):
        save(self, *arguments, now=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            dj.run_study(study, out=out)


def test_an_interrupted_run_resumes_to_the_same_files(tmp_path, monkeypatch):
    study, out = write_study(tmp_path, *STUDY), tmp_path / "out"
    dj.run_study(study, out=tmp_path / "unbroken")
    interrupted(study, out, monkeypatch)
    assert contents(out) == {}
    resumed, load = [], Checkpoint.load
    monkeypatch.setattr(
        Checkpoint, "load", lambda *arguments: resumed.append(load(*arguments)) or resumed[-1]
    )
    dj.run_study(study, out=out)
    assert resumed[0][0] > 0
    assert contents(out) == contents(tmp_path / "unbroken")
    assert not (out / ".checkpoints").exists()


def test_another_studys_checkpoint_is_refused_and_kept(tmp_path, monkeypatch):
    out = tmp_path / "out"
    interrupted(write_study(tmp_path, *STUDY), out, monkeypatch)
    saved = contents(out / ".checkpoints")
    other = write_study(tmp_path, *STUDY, "power = 0.8")
    with pytest.raises(dj.InputError, match="another study"):
        dj.run_study(other, out=out)
    assert contents(out / ".checkpoints") == saved
    assert dj.run_study(other, out=out, restart=True).n == dj.run_study(other).n


def test_a_failed_run_leaves_the_earlier_results_whole(tmp_path):
    out = tmp_path / "out"
    dj.run_study(write_study(tmp_path, *STUDY), out=out)
    before = contents(out)
    with pytest.raises(dj.InputError):
        dj.run_study(write_study(tmp_path, *STUDY, "max_n = 100"), out=out)
    assert contents(out) == before
    (out / "tests.csv").mkdir()
    with pytest.raises(dj.InputError, match=r"tests\.csv"):
        dj.run_study(write_study(tmp_path, *STUDY, '[compare_tests]\ntests = "mann_whitney"'), out=out)
    assert contents(out) == before


def test_an_earlier_runs_tables_go_and_the_users_files_stay(tmp_path):
    out = tmp_path / "out"
    dj.run_study(write_study(tmp_path, *STUDY, '[compare_tests]\ntests = "mann_whitney"'), out=out)
    assert "tests.csv" in contents(out)
    (out / "grid.csv").write_text("mine")
    record = json.loads((out / "results.json").read_text())
    record["files"].append("../study.toml")
    (out / "results.json").write_text(json.dumps(record))
    results = dj.run_study(write_study(tmp_path, *STUDY), out=out)
    assert set(contents(out)) == {*results.files, "grid.csv"}
    assert "tests.csv" not in results.files
    assert (tmp_path / "study.toml").exists()


def test_tables_survive_strict_json(tmp_path):
    table = pd.DataFrame(
        {
            "size": [1.5, np.inf, np.nan],
            "count": pd.array([1, None, 3], "Int64"),
            "label": ["inf", "1", ""],
            "holds": [True, False, True],
        }
    )
    record = provenance("fit", read_study(write_study(tmp_path, *STUDY)), None)
    text = results_text(results_of(record, Content(tables={"odd": table})))
    json.loads(text, parse_constant=pytest.fail)
    (tmp_path / "results.json").write_text(text)
    pd.testing.assert_frame_equal(dj.load_results(tmp_path).tables["odd"], table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"kind": "dahjax results", "for', "damaged"),
        ("[]", "damaged"),
        ('{"kind": "dahjax results", "format": 1}', "damaged"),
        ('{"kind": "dahjax results", "format": 2}', "Upgrade"),
    ],
)
def test_other_files_are_refused(tmp_path, text, expected):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(dj.InputError, match=expected):
        dj.load_results(tmp_path)


def test_results_in_format_1_still_open():
    results = dj.load_results(FORMATS / "results_v1.json")
    assert results.values["effect"]["target"] == 2
    assert results.tables["power"]["n"].tolist() == [200, 300]
    assert f"Enrol {results.n} patients" in repr(results)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("study_v1*.toml")), ids=lambda path: path.stem)
def test_studies_in_format_1_still_open(path):
    assert read_study(path).study.endpoint.window == 90


def test_a_fault_at_any_write_leaves_the_earlier_results_whole_and_the_progress_kept(tmp_path, monkeypatch):
    out, earlier = tmp_path / "out", tmp_path / "earlier"
    dj.run_study(write_study(tmp_path, *STUDY, '[compare_tests]\ntests = "mann_whitney"'), out=earlier)
    study = write_study(tmp_path, *STUDY, "power = 0.8")
    dj.run_study(study, out=tmp_path / "unbroken")
    shutil.copytree(earlier, out)
    saved, names = {}, set()
    # Each run goes on from the last. Its fault is at the first write or rename that has not failed before.
    tried, counts = set(), Counter()

    def failing(name):
        original = getattr(os, name)

        def call(*arguments):
            if not counts["faults"] and (name == "fsync" or out in Path(arguments[1]).parents):
                counts[name] += 1
                if (name, counts[name]) not in tried:
                    tried.add((name, counts[name]))
                    counts["faults"] += 1
                    raise OSError(errno.ENOSPC, "No space left on device")
            return original(*arguments)

        monkeypatch.setattr(os, name, call)

    failing("fsync"), failing("replace")
    while True:
        counts.clear()
        try:
            dj.run_study(study, out=out)
            break
        except dj.InputError as error:
            names.add(Path(re.search("Cannot write (.*): No space", str(error))[1]).name)
        assert contents(out) == contents(earlier)
        kept = {path.name: json.loads(path.read_text())["runs"] for path in out.glob(".checkpoints/*.json")}
        assert all(
            kept[name][run]["done"] >= saved[name][run]["done"] for name in saved for run in saved[name]
        )
        saved = kept
    assert saved
    assert names >= {*contents(out), *saved}
    assert contents(out) == contents(tmp_path / "unbroken")


def test_a_checkpoint_from_a_later_version_is_kept(tmp_path, monkeypatch):
    study, out = write_study(tmp_path, *STUDY), tmp_path / "out"
    interrupted(study, out, monkeypatch)
    (path,) = out.glob(".checkpoints/*.json")
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(dj.InputError, match="Upgrade"):
        dj.run_study(study, out=out)
    assert path.exists()

import os
from pathlib import Path

import pandas as pd
import pytest

import dahjax as dj
from dahjax.runtime.writing import csv_text, write_all, write_atomically


def test_a_full_disk_leaves_the_earlier_results_whole(tmp_path, monkeypatch):
    write_all(tmp_path, {"a.csv": "old", "b.json": b"old"})
    calls = []

    def fail_on_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_on_the_second_file)
    with pytest.raises(dj.InputError, match=r"b\.json: No space left"):
        write_all(tmp_path, {"a.csv": "new", "b.json": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old", "b.json": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(tmp_path):
    path = tmp_path / "patients.csv"
    path.touch(0o600)
    write_atomically(path, "é")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("é".encode(), 0o600)


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=site": ["=1+1", "-3", "York"], "change": [-1, 2, 3]})
    assert csv_text(frame) == "'=site,change\n'=1+1,-1\n-3,2\nYork,3\n"


@pytest.mark.parametrize("fault", [PermissionError(13, "Permission denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("held", ["stale.csv", "a.csv", "b.csv", "c.csv"])
def test_a_file_that_is_held_open_leaves_one_whole_run(tmp_path, monkeypatch, held, fault):
    earlier = dict.fromkeys(["stale.csv", "a.csv", "c.csv"], "old")
    write_all(tmp_path, earlier)

    def refusing(original):
        def call(*paths, **options):
            if any(Path(path).name == held for path in paths):
                raise fault
            return original(*paths, **options)

        return call

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    expected = (dj.InputError, f"{held}: Permission denied. Close it") if fault.args else (type(fault), None)
    with pytest.raises(expected[0], match=expected[1]):
        write_all(tmp_path, dict.fromkeys(["a.csv", "b.csv", "c.csv"], "new"), ["stale.csv"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_a_file_that_cannot_be_put_back_is_kept_and_named(tmp_path, monkeypatch):
    write_all(tmp_path, {"a.csv": "old", "b.csv": "old"})
    renames = [os.replace]

    def only_once(*paths):
        if not renames:
            raise OSError(5, "Input/output error")
        renames.pop()(*paths)

    monkeypatch.setattr(os, "replace", only_once)
    with pytest.raises(dj.InputError, match=r"a\.csv could not be put back") as caught:
        write_all(tmp_path, {"a.csv": "new", "b.csv": "new"})
    assert (tmp_path / str(caught.value).split()[-1].rstrip(".")).read_text() == "old"

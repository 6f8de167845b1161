import os
import subprocess
import sys

import pytest

from dahjax.runtime import cache

PROGRAM = """
import jax
from dahjax.runtime.cache import compilation_cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
with compilation_cache(wanted=True):
    answer = jax.jit(lambda x: 6 * x)(7)
print(answer, events.count("/jax/compilation_cache/cache_hits"))
"""
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DAHJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("DAHJAX_NO_CACHE", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "cache" / "compiled"


def answer_and_hits():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr
    return done.stdout.split()


def test_the_cache_hits_and_a_damaged_entry_is_replaced(folder):
    assert answer_and_hits() == ["42", "0"]
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[::-1])
    assert answer_and_hits() == ["42", "0"]
    assert answer_and_hits() == ["42", "1"]


def test_only_entries_that_match_their_checksums_survive(tmp_path, monkeypatch):
    for name in ("old", "sound", "flipped"):
        (tmp_path / f"{name}-cache").write_bytes(b"1234")
    os.utime(tmp_path / "old-cache", (0, 0))
    cache.record_checksums(tmp_path, {})
    (tmp_path / "flipped-cache").write_bytes(b"1235")
    (tmp_path / "unfinished-cache").write_bytes(b"1")
    monkeypatch.setattr(cache, "_MOST_BYTES", 10)
    assert list(cache.remove_damaged(tmp_path)) == ["sound-cache"]
    assert [path.name for path in tmp_path.glob("*-cache")] == ["sound-cache"]
    (tmp_path / "checksums.json").write_bytes(b"[1, \xff")
    assert cache.remove_damaged(tmp_path) == {}


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_a_cache_that_is_turned_off_is_not_created(folder, monkeypatch, wanted, variable):
    monkeypatch.setenv("DAHJAX_NO_CACHE", variable)
    with cache.compilation_cache(wanted=wanted):
        assert not folder.parent.exists()


@posix
def test_the_folder_is_private(folder):
    cache.make_private(folder)
    assert folder.stat().st_mode & 0o777 == 0o700


@posix
def test_a_folder_that_others_could_write_is_not_used(folder, capsys):
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    with cache.compilation_cache(wanted=True):
        assert "without the cache" in capsys.readouterr().err

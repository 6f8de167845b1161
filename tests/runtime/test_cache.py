import os

import pytest

from dahjax.runtime import cache

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DAHJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("DAHJAX_NO_CACHE", raising=False)
    return tmp_path / "cache" / "compiled"


@pytest.mark.parametrize("harm", [lambda b: b[:-1], lambda b: b[:40] + b"?" + b[41:], lambda b: b""])
def test_a_damaged_entry_is_not_read(folder, harm):
    kept = cache.open_cache()
    kept.write("a", bytes(range(99)))
    assert kept.read("a") == bytes(range(99))
    (entry,) = folder.iterdir()
    entry.write_bytes(harm(entry.read_bytes()))
    assert kept.read("a") is None


def test_an_entry_under_another_name_is_not_read(folder):
    kept = cache.open_cache()
    kept.write("a", b"code")
    (folder / "a-cache").rename(folder / "b-cache")
    assert kept.read("b") is None


def test_trimming_spares_what_was_used_last(folder, monkeypatch):
    kept = cache.open_cache()
    for age, name in enumerate("abc"):
        kept.write(name, b"code")
        os.utime(folder / f"{name}-cache", (age, age))
    kept.read("a")
    monkeypatch.setattr(cache, "_MOST_BYTES", 2 * (folder / "a-cache").stat().st_size)
    kept.trim()
    assert [kept.read(name) for name in "abc"] == [b"code", None, b"code"]


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_a_cache_that_is_turned_off_is_not_created(folder, monkeypatch, wanted, variable):
    monkeypatch.setenv("DAHJAX_NO_CACHE", variable)
    with cache.compilation_cache(wanted=wanted):
        assert cache.open_cache() is None
    assert not folder.parent.exists()


@posix
def test_what_others_could_have_written_is_not_used(folder, capsys, monkeypatch):
    kept = cache.open_cache()
    kept.write("a", b"code")
    assert [path.stat().st_mode & 0o777 for path in (folder, folder / "a-cache")] == [0o700, 0o600]
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
        assert kept.read("a") is None
    (folder / "a-cache").chmod(0o666)
    assert kept.read("a") is None
    folder.chmod(0o777)
    assert cache.open_cache() is None
    assert "without the cache" in capsys.readouterr().err


def test_it_works_without_owners_and_survives_losing_its_folder(folder, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    kept = cache.open_cache()
    kept.write("a", b"code")
    assert kept.read("a") == b"code"
    folder.rename(folder.with_name("moved"))
    kept.write("a", b"code")
    assert kept.read("a") is None

"""A private folder of compiled programs, which spares later processes the tracing and compiling.

Entries are machine code. One is read only if nobody else could have written it, and it matches the checksum
of its own name and content. A cache that cannot be read or written costs time and nothing else.
"""

import hashlib
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_MOST_BYTES = 128 * 2**20
_CHECKSUM_BYTES = 32
_wanted = True


@contextmanager
def compilation_cache(*, wanted: bool) -> Iterator[None]:
    """Within this block, go without the cache unless it is `wanted`."""
    global _wanted
    before, _wanted = _wanted, wanted
    try:
        yield
    finally:
        _wanted = before


def open_cache() -> "Cache | None":
    """The cache, unless it is turned off or unsafe."""
    if not _wanted or os.environ.get("DAHJAX_NO_CACHE", "").lower() not in ("", "0", "false", "no"):
        return None
    import platformdirs

    folder = Path(os.environ.get("DAHJAX_CACHE_DIR") or platformdirs.user_cache_dir("dahjax")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(folder.stat())
    except OSError as error:
        _say_once(f"dahjax: running without the cache in {folder}: {error.strerror or error}.")
        return None
    return Cache(folder)


@cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def _require_private(status: os.stat_result) -> None:
    # Windows has no owners or modes to read here. It keeps each user's cache folder private itself.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("other users can write to it")


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


class Cache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, name: str) -> bytes | None:
        """What was written under `name`, or None if that is missing, damaged or another user's."""
        entry = self._folder / f"{name}-cache"
        try:
            with entry.open("rb") as file:
                _require_private(os.fstat(file.fileno()))
                checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(name, packed):
            return None
        with suppress(OSError):
            os.utime(entry)  # so that trimming spares it
        return zlib.decompress(packed)

    def write(self, name: str, content: bytes) -> None:
        packed = zlib.compress(content, 1)
        # Named like an entry, so that a draft left by a killed process is trimmed in time.
        draft = self._folder / f"draft-{os.urandom(8).hex()}-cache"
        with suppress(OSError):
            try:
                draft.touch(0o600)
                draft.write_bytes(_checksum(name, packed) + packed)
                draft.replace(self._folder / f"{name}-cache")
            finally:
                draft.unlink(missing_ok=True)

    def trim(self) -> None:
        """Delete the entries that have gone unused longest, beyond the size limit."""
        entries = []
        for entry in self._folder.glob("*-cache"):
            with suppress(OSError):  # another process may be trimming too
                status = entry.stat()
                entries.append((status.st_mtime, status.st_size, entry))
        room = _MOST_BYTES
        for _, size, entry in sorted(entries, reverse=True):
            room -= size
            if room < 0:
                with suppress(OSError):
                    entry.unlink()

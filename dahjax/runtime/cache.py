"""A private folder of compiled programs, which spares later commands the compiling.

JAX writes entries in place, never repairs one, and has no checksum under every compressor. So each run
records the checksums of the entries that it added, and the next run deletes any entry that does not match.
"""

import json
import os
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CHECKSUMS = "checksums.json"
_MOST_BYTES = 128 * 2**20


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("DAHJAX_CACHE_DIR") or platformdirs.user_cache_dir("dahjax")) / "compiled"


@contextmanager
def compilation_cache(*, wanted: bool) -> Iterator[None]:
    """Use the cache within this block, unless it is turned off or the user has given JAX a cache already."""
    turned_off = os.environ.get("DAHJAX_NO_CACHE", "").lower() not in ("", "0", "false", "no")
    if not wanted or turned_off or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        yield
        return
    folder = cache_folder()
    try:
        make_private(folder)
        checksums = remove_damaged(folder)
    except OSError as error:
        print(f"dahjax: running without the cache in {folder}: {error.strerror or error}.", file=sys.stderr)
        yield
        return

    import jax

    from dahjax.runtime.traces import kept_in

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Another command may be writing the same entry. JAX then compiles it again, and nothing is lost.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        with kept_in(folder):
            yield
    finally:
        with suppress(OSError):
            record_checksums(folder, checksums)


def make_private(folder: Path) -> None:
    """Entries are machine code, so nobody else may have been able to put one here."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            raise PermissionError("other users can write to it")
        folder.chmod(0o700)


def _recorded(folder: Path) -> dict[str, int]:
    try:
        return dict(json.loads((folder / _CHECKSUMS).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def remove_damaged(folder: Path) -> dict[str, int]:
    """Delete damaged entries, and the oldest beyond the size limit. Returns the checksums of the rest."""
    recorded, kept, room = _recorded(folder), {}, _MOST_BYTES
    for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
        room -= entry.stat().st_size
        if room >= 0 and recorded.get(entry.name) == zlib.crc32(entry.read_bytes()):
            kept[entry.name] = recorded[entry.name]
        else:
            entry.unlink(missing_ok=True)
    return kept


def record_checksums(folder: Path, known: dict[str, int]) -> None:
    added = [entry for entry in folder.glob("*-cache") if entry.name not in known]
    if added:
        checksums = known | {entry.name: zlib.crc32(entry.read_bytes()) for entry in added}
        (folder / _CHECKSUMS).write_text(json.dumps(checksums))

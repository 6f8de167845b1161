"""Whole commands in new processes: time and peak memory, cold and from the compilation cache.

Usage: python -m benchmarks.command_line [EXAMPLE ...]
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.timing import peak_memory_and_time, print_hardware

EXAMPLES = Path(__file__).parents[1] / "examples"
_CACHED_RUNS = 5


def measure(arguments: list[str], cache: Path) -> tuple[float, float]:
    environment = {"DAHJAX_CACHE_DIR": str(cache), "DAHJAX_NO_CACHE": "", "JAX_COMPILATION_CACHE_DIR": ""}
    source = f"import sys, dahjax.cli; sys.argv[1:] = {arguments!r}; sys.exit(dahjax.cli.main())"
    return peak_memory_and_time(source, environment)


def entries(cache: Path) -> dict[str, int]:
    return {path.name: path.stat().st_mtime_ns for path in cache.glob("compiled/*-cache")}


def show(name: str, run: str, megabytes: float, seconds: float, misses: int | str = "") -> None:
    print(f"{name:<21}{run:<21}{seconds:>7.2f}{megabytes:>10.0f}{misses:>10}", flush=True)


def time_example(name: str, folder: Path) -> None:
    """Each program that is traced or compiled writes an entry, so new entries count the cache's misses."""
    cache, out = folder / "cache", folder / "results"
    arguments = ["design", str(EXAMPLES / f"{name}.toml"), "--out", str(out)]

    def run(label: str, repeats: int = 1) -> bytes:
        before = entries(cache)
        megabytes, seconds = map(
            median, zip(*(measure(arguments, cache) for _ in range(repeats)), strict=True)
        )
        show(name, label, megabytes, seconds, len(entries(cache).items() - before.items()))
        return (out / "results.json").read_bytes()

    results = {run("cold")}
    if name == "notacs":
        results.add(run(f"cached, median of {_CACHED_RUNS}", _CACHED_RUNS))
        for path in cache.glob("compiled/*-cache"):
            path.write_bytes(path.read_bytes()[:-9])
        results.add(run("damaged cache"))
    if len(results) > 1:
        raise SystemExit("The cache changed the results.")


def main() -> None:
    print(f"{'command':<21}{'run':<21}{'seconds':>7}{'peak MB':>10}{'misses':>10}")
    with tempfile.TemporaryDirectory() as folder:
        show("--help", "", *measure(["--help"], Path(folder)))
        for name in sys.argv[1:] or ["notacs", "paper"]:
            time_example(name, Path(folder) / name)
    print()
    print_hardware()


if __name__ == "__main__":
    main()

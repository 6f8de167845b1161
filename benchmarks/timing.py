"""Clocks, memory and the hardware record that every benchmark shares."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of `repeats` calls, in seconds. `function` must wait for its own result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


class Process(NamedTuple):
    megabytes: float  # resident, at the peak
    seconds: float
    output: str


def run_python(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> Process:
    """A fresh Python process, from its start to its exit."""
    # Linux starts a child's peak at its parent's size, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, time.perf_counter() - start)"
    )
    *lines, last = subprocess.check_output(
        [sys.executable, "-c", measure, *arguments], env={**os.environ, **(environment or {})}, text=True
    ).splitlines()
    peak, seconds = map(float, last.split())
    return Process(peak / (2**20 if sys.platform == "darwin" else 2**10), seconds, "\n".join(lines))


def peak_memory_and_time(source: str, environment: Mapping[str, str] | None = None) -> tuple[float, float]:
    """Peak resident megabytes and wall seconds of a fresh Python process that runs `source`."""
    return run_python(["-c", source], environment)[:2]


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def print_hardware() -> None:
    import jax

    devices = ", ".join(device.device_kind for device in jax.local_devices())
    packages = ", ".join(f"{name} {version(name)}" for name in ("dahjax", "jax", "numpy", "scipy"))
    print(f"{_processor()}, {os.cpu_count()} cores, {platform.machine()}; JAX devices: {devices}")
    print(f"Python {platform.python_version()}, {packages}\n")

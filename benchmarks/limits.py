"""The engine's limits at their edge, in processes held to 4 GB: python -m benchmarks.limits [NAME ...]"""

import subprocess
import sys

from benchmarks.timing import print_hardware, run_python

SETTING = """
import dataclasses, resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
import numpy as np, dahjax as dj
from dahjax.limits import *
from benchmarks.scenario import *
LONG = dataclasses.replace(CONTROL, window=MAX_WINDOW)
EVERY_SIZE = range(100, 100 + 2 * MAX_SIZES, 2)
def looks(count):
    return dj.GroupSequential(looks=count, futility=0)
def power(arm, **options):
    dj.power(arm, arm.shift({{"extension.mu": -0.1}}), **{{"trials": 32}} | options)
def grid(arm, effects, **options):
    dj.power_grid(arm, "extension.mu", coefficient=np.linspace(-1, -0.1, effects), trials=32, **options)
try:
    {}
except dj.InputError as error:
    print("refused:", error)
"""
EDGES = {
    "patients": "power(LONG, n=MAX_PATIENTS)",
    "sizes": "power(LONG, n=EVERY_SIZE, interim=looks(10))",
    "strata": "power(dj.Strata(dict.fromkeys(range(500), LONG)), n=5000, test='van_elteren')",
    "cells": "grid(CONTROL, MAX_GRID_CELLS // MAX_SIZES, n=EVERY_SIZE, interim=looks(3))",
    "scenarios": "grid(CONTROL, MAX_SCENARIOS, n=SIZES[: MAX_GRID_CELLS // MAX_SCENARIOS])",
    "long_scenarios": "grid(dataclasses.replace(LONG, care=None), MAX_GRID_CHANCES // 1101, n=10)",
    "trials": "power(dataclasses.replace(CONTROL, window=7), n=4, trials=MAX_TRIALS)",
}


def main() -> None:
    print_hardware()
    for name in sys.argv[1:] or EDGES:
        try:
            run = run_python(["-c", SETTING.format(EDGES[name])])
            print(f"{name}: {run.megabytes:,.0f} MB, {run.seconds:.0f} s {run.output}", flush=True)
        except subprocess.CalledProcessError:
            print(f"{name}: FAILED", flush=True)


if __name__ == "__main__":
    main()

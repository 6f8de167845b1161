"""The paper's grid beside NumPy, SciPy and Numba: python -m benchmarks.power_grid [TRIALS]

For AVX2 alone, set XLA_FLAGS=--xla_cpu_max_isa=AVX2 and NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=.
"""

import os
import sys
import time
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import dahjax as dj
from benchmarks.peers.grid import numba_grid, numpy_grid, scipy_grid
from benchmarks.scenario import CONTROL, SIZES, TREATED, TRIALS
from benchmarks.timing import best_time, print_hardware


def ours(arms, trials):
    return dj.power(*arms, n=SIZES, trials=trials, seed=1)[["type1_error", "power"]].to_numpy()


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def checked_time(peer, pmfs, rates, trials, share):
    """The seconds for all the trials, from one in `share` of them, once its rates agree with dahjax's."""
    seconds, theirs = timed(lambda: peer(*pmfs, SIZES, trials // share))
    error = np.sqrt(np.maximum(rates * (1 - rates), 1e-2) * (share + 1) / trials)
    assert np.all(abs(rates - theirs) < 5 * error), f"{peer.__name__} disagrees with dahjax"
    return share * seconds


def row(name, first, warm, numpy, *others):
    cells = [f"{warm:.3f}", f"{first:.1f}", f"{numpy / warm:,.0f}×", f"{numpy / first:.1f}×", *others]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def time_window(window, trials):
    """Prints a row, and returns NumPy's seconds."""
    arms = [replace(arm, window=window) for arm in (CONTROL, TREATED)]
    first, rates = timed(partial(ours, arms, trials))
    with jax.enable_x64():
        pmfs = [np.asarray(arm.pmf()) for arm in arms]
    checked_time(numba_grid, pmfs, rates, trials, 1)
    # In turn, so that both meet the same disturbances.
    rivals = partial(ours, arms, trials), partial(numba_grid, *pmfs, SIZES, trials)
    warm, numba = np.min([[best_time(each, 3) for each in rivals] for _ in range(5)], axis=0)
    numpy = min(checked_time(numpy_grid, pmfs, rates, trials, 1) for _ in range(2))
    scipy = checked_time(scipy_grid, pmfs, rates, trials, 10)
    row(f"{window} days", first, warm, numpy, f"{scipy / warm:,.0f}×", f"{numba / warm:.2f}×")
    return numpy


def main():
    os.environ["DAHJAX_NO_CACHE"] = "1"
    trials = int(sys.argv[1]) if sys.argv[1:] else TRIALS
    print_hardware()
    assert dj.power  # imported before the clock starts, as the peers are
    print(
        "| Window | Warm, s | First call, s | NumPy, warm | NumPy, first call | SciPy, warm | Numba, warm |"
    )
    print("| --- |" + " --: |" * 6)
    numpy, *_ = [time_window(window, trials) for window in (90, 28, 365)]
    effects = np.linspace(-1, -0.1, 100)
    grid = partial(dj.power_grid, CONTROL, "extension.mu", coefficient=effects, n=SIZES, trials=trials)
    # NumPy's cost is by the column: one for each effect and one for the null, where it had two.
    row("90 days, 100 effects", best_time(grid, 1), best_time(grid, 2), numpy * 101 / 2, "", "")


if __name__ == "__main__":
    main()

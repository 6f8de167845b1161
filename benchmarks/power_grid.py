"""The paper's grid beside NumPy, SciPy and Numba: python -m benchmarks.power_grid"""

import time

import jax
import numpy as np

import dahjax as dj
from benchmarks.scenario import CONTROL, SIZES, TREATED, TRIALS
from benchmarks.timing import best_time, print_hardware


def ours():
    table = dj.power(CONTROL, TREATED, n=SIZES, trials=TRIALS, seed=1)
    return table[["type1_error", "power"]].to_numpy()


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    print_hardware()
    assert dj.power  # imported before the clock starts, as the peers are
    first, rates = timed(ours)

    from benchmarks.peers import numba_grid, numpy_grid, scipy_grid

    with jax.enable_x64():
        pmfs = [np.asarray(arm.pmf()) for arm in (CONTROL, TREATED)]
    numba_rates = numba_grid(*pmfs, SIZES, TRIALS)
    # In turn, so that both meet the same disturbances.
    pairs = [(best_time(ours, 3), best_time(lambda: numba_grid(*pmfs, SIZES, TRIALS), 3)) for _ in range(7)]
    warm, numba_time = np.min(pairs, axis=0)
    numpy_time, numpy_rates = min(
        (timed(lambda: numpy_grid(*pmfs, SIZES, TRIALS)) for _ in range(2)), key=lambda r: r[0]
    )
    scipy_time, scipy_rates = timed(lambda: scipy_grid(*pmfs, SIZES, TRIALS // 10))

    print(f"dahjax: warm {warm:.3f} s, first call {first:.2f} s")
    for name, seconds, theirs, trials in [
        ("NumPy multinomial", numpy_time, numpy_rates, TRIALS),
        ("SciPy mannwhitneyu (10 × a tenth)", 10 * scipy_time, scipy_rates, TRIALS // 10),
        ("Numba, two threads", numba_time, numba_rates, TRIALS),
    ]:
        error = np.sqrt(np.maximum(rates * (1 - rates), 1e-3) * (1 / trials + 1 / TRIALS))
        assert np.all(abs(rates - theirs) < 5 * error), f"{name} disagrees with dahjax"
        print(f"{name}: {seconds:.3f} s, {seconds / warm:.2f}× warm, {seconds / first:.2f}× the first call")

    for parameter, target in [("extension.mu", 2), ("care.p_zero", -1)]:
        seconds = best_time(lambda: dj.calibrate(CONTROL, parameter, median_difference=target), 20)  # noqa: B023
        print(f"Calibration of {parameter}, warm: {1000 * seconds:.1f} ms")


if __name__ == "__main__":
    main()

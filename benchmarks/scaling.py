"""How the engine's cost grows with patients, looks and trials: python -m benchmarks.scaling"""

import numpy as np

import dahjax as dj
from benchmarks.scenario import CONTROL, TREATED
from benchmarks.timing import best_time, peak_memory_and_time, print_hardware


def compare(name, larger, smaller):
    larger(), smaller()
    slow, fast = np.min([(best_time(larger, 1), best_time(smaller, 3)) for _ in range(4)], axis=0)
    print(f"{name}: {slow:.3f} s against {fast:.3f} s, {slow / fast:.2f}×")


def power(n, **options):
    return lambda: dj.power(CONTROL, TREATED, n=n, **options)


def peak_megabytes(trials):
    source = (
        "import dahjax as dj; from benchmarks.scenario import *;"
        f"dj.power(CONTROL, TREATED, n=SIZES, trials={trials})"
    )
    return peak_memory_and_time(source)[0]


def main():
    print_hardware()
    compare("n = 2,000,000 against 20,000", power(2_000_000), power(20_000))
    huge = power(2_000_000, trials=100_000)().iloc[0]
    print(f"Type I error at n = 2,000,000: {huge.type1_error:.2%} (SE {huge.type1_error_se:.2%})")
    for n in (250, 850):
        compare(f"Three looks against one, n = {n}", power(n, interim=dj.GroupSequential(looks=3)), power(n))
    many, few = peak_megabytes(1_000_000), peak_megabytes(10_000)
    print(
        f"Peak memory, 1,000,000 trials against 10,000: {many:.0f} MB against {few:.0f} MB, {many / few:.2f}×"
    )


if __name__ == "__main__":
    main()

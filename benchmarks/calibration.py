"""How calibration grows with the kinds of patient: python -m benchmarks.calibration [FEWEST KINDS]"""

import sys
from functools import partial
from itertools import count

import numpy as np

import dahjax as dj
from benchmarks.scenario import CONTROL
from benchmarks.timing import best_time, print_hardware

_POPULATIONS = count()


def population(kinds: int) -> dj.Mixture:
    """Each kind has its own mortality, stay and care, as with a continuous covariate in every part."""
    risk = np.linspace(-0.5, 0.5, kinds) + 1e-6 * next(_POPULATIONS)  # so that no kept table serves twice
    components = CONTROL.shift({"p_death": risk, "extension.mu": risk, "care.mu": risk / 2})
    return dj.Mixture(components, np.ones(kinds))


def main() -> None:
    print_hardware()
    fewest = int(sys.argv[1]) if sys.argv[1:] else 500
    for parameter, target in [("extension.mu", 2), ("stay", 2), ("care.p_zero", -1)]:
        times = []
        for kinds in (fewest, 10 * fewest):
            calibrate = partial(dj.calibrate, parameter=parameter, median_difference=target)
            times.append(min(best_time(partial(calibrate, population(kinds)), 1) for _ in range(2)))
        print(
            f"{parameter}, warm: {fewest:,} kinds {times[0]:.2f} s, {10 * fewest:,} kinds {times[1]:.2f} s, "
            f"{times[1] / times[0]:.1f}×",
            flush=True,
        )


if __name__ == "__main__":
    main()

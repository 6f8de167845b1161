"""The power grid by other means. Each gives rejection rates by (size, null or alternative)."""

import numba
import numpy as np
from numba import uint64
from scipy.stats import mannwhitneyu, norm

_CRITICAL = norm.isf(0.025)


def _rejects(control, treated):
    n, pooled = control.sum(-1), (control + treated).astype(float)
    excess = (treated * (control.cumsum(-1) - control / 2)).sum(-1) - n * n / 2
    variance = n * n / 12 * (2 * n + 1 - (pooled**3 - pooled).sum(-1) / (2 * n * (2 * n - 1)))
    return np.abs(excess) - 0.5 > _CRITICAL * np.sqrt(variance)


def numpy_grid(control, treated, sizes, trials):
    """Two multinomial histograms for each trial of each cell."""
    random = np.random.default_rng(1)

    def rate(n, other):
        return _rejects(*(random.multinomial(n // 2, pmf, trials) for pmf in (control, other))).mean()

    return np.array([[rate(n, other) for other in (control, treated)] for n in sizes])


def scipy_grid(control, treated, sizes, trials):
    """Patients drawn by NumPy, and one batched call of SciPy's test for each cell."""
    random = np.random.default_rng(1)

    def rate(n, other):
        arms = (random.choice(len(pmf), (trials, n // 2), p=pmf) for pmf in (control, other))
        return (mannwhitneyu(*arms, axis=1, method="asymptotic").pvalue < 0.05).mean()

    return np.array([[rate(n, other) for other in (control, treated)] for n in sizes])


def _alias_table(pmf, width):
    """Walker's table. Of 32 bits, `width` pick a slot and the rest choose between it and its alias."""
    mass, alias = np.pad(pmf, (0, 2**width - len(pmf))) * 2**width, np.arange(2**width, dtype=np.uint64)
    small, large = list(np.flatnonzero(mass < 1)), list(np.flatnonzero(mass >= 1))
    while small and large:
        slot, donor = small.pop(), large.pop()
        alias[slot] = donor
        mass[donor] -= 1 - mass[slot]
        (small if mass[donor] < 1 else large).append(donor)
    return np.stack([(np.minimum(mass, 1) * 2 ** (32 - width)).astype(np.uint64), alias])


@numba.njit(inline="always")
def _draw(bits, table, width):
    slot = bits & uint64((1 << width) - 1)
    return slot if bits >> uint64(width) < table[0, slot] else table[1, slot]


@numba.njit(inline="always", fastmath=True)
def _rejects_one(control, treated, n, categories):
    below = wins = cubes = 0.0
    for day in range(categories):
        wins += treated[day] * (below + control[day] / 2)
        below += control[day]
        tied = float(control[day] + treated[day])
        cubes += tied * tied * tied
    excess = max(abs(wins - n * n / 2) - 0.5, 0)
    return excess * excess > _CRITICAL**2 * n / (24 * (2 * n - 1)) * (8 * n * n * n - cubes)


@numba.njit(parallel=True, fastmath=True)
def _numba_kernel(control_table, treated_table, enrolled, trials, categories, width):
    rejected = np.zeros((trials, len(enrolled) - 1, 2), np.uint8)
    for trial in numba.prange(trials):
        slots = 1 << width
        control, null, treated = (
            np.zeros(slots, np.int32),
            np.zeros(slots, np.int32),
            np.zeros(slots, np.int32),
        )
        state = uint64(trial) << uint64(32)
        for step in range(len(enrolled) - 1):
            for _ in range(enrolled[step + 1] - enrolled[step]):
                # SplitMix64: one word serves a patient in each arm.
                state += uint64(0x9E3779B97F4A7C15)
                bits = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
                bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
                bits ^= bits >> uint64(31)
                control[_draw(bits & uint64(0xFFFFFFFF), control_table, width)] += 1
                null[_draw(bits >> uint64(32), control_table, width)] += 1
                treated[_draw(bits >> uint64(32), treated_table, width)] += 1
            n = float(enrolled[step + 1])
            rejected[trial, step, 0] = _rejects_one(control, null, n, categories)
            rejected[trial, step, 1] = _rejects_one(control, treated, n, categories)
    return rejected


def numba_grid(control, treated, sizes, trials):
    """dahjax's algorithm on two threads: histograms grown from size to size, with a shared control arm.

    It draws by alias tables from a cheaper generator, the fastest way found for a scalar loop.
    """
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    enrolled = np.array([0, *sizes]) // 2
    width = (len(control) - 1).bit_length()
    tables = _alias_table(control, width), _alias_table(treated, width)
    return _numba_kernel(*tables, enrolled, trials, len(control), width).mean(0)

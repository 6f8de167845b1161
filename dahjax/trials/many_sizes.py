"""The sizes that many pairs of arms need, at a fraction of the cost of searching for each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from dahjax.errors import OutOfReach
from dahjax.limits import number_between
from dahjax.trials.power import described
from dahjax.trials.sample_size import first_guess, interpolated_size, largest_size, powers_of
from dahjax.trials.scenarios import Scenarios
from dahjax.trials.simulation import Options, Simulation, checked_options, checked_sizes, large_enough

# Around the large-sample size, which is seldom out by a tenth.
_AROUND = np.array([0.85, 0.95, 1.05, 1.15])
_FURTHER = np.array([1.25, 1.6, 2.0, 2.5])


def _size_and_power(
    simulation: Simulation, target: float, largest: int, n: int | None
) -> tuple[float, float, str]:
    """The size, the power of `n`, and why there is no size."""
    design, found, reason = simulation.design, dict[int, float](), ""
    try:
        wanted = first_guess(design, simulation.scenarios, target, largest) * _AROUND
    except OutOfReach as error:
        wanted, reason = np.empty(0), str(error)
    while True:
        sizes = np.clip(np.ceil(wanted / design.step) * design.step, 0, largest).astype(np.int64)
        sizes = np.setdiff1d([*sizes[large_enough(design, sizes)], *filter(None, [n])], list(found)).astype(
            np.int64
        )
        if sizes.size:
            found |= zip(sizes.tolist(), powers_of(simulation.outcomes(sizes)), strict=True)
        tried, powers = np.array(sorted(found.items())).reshape(-1, 2).T
        reaching, power = tried[powers >= target], found.get(n or 0, np.nan)
        if reason or (not reaching.size and largest in found):
            return np.nan, power, reason or f"Power stays below {100 * target:g}% up to {largest:,} patients."
        if not reaching.size:
            wanted = max(tried.max(initial=0), wanted.max(), design.step) * _FURTHER
            continue
        below = tried[tried < reaching[0]].max(initial=0)
        if below >= 0.75 * reaching[0] or not sizes.size:
            size = interpolated_size(tried, powers, target) if below else reaching[0]
            return math.ceil(size / design.step) * design.step, power, ""
        wanted = np.linspace(below, reaching[0], 10)[1:-1]


def sizes_for(
    pairs: Sequence[tuple[object, object]],
    *,
    power: float = 0.9,
    n: int | None = None,
    max_n: int = 10_000_000,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """For each (control, treated), the size `n` for `power`, the `power` of `n` patients, and any `reason`
    why there is no size. `n` is by default the first pair's size.

    All pairs share their random numbers and one compiled program. A size is interpolated between simulated
    ones that are close to it, so it can differ from `sample_size`'s by Monte Carlo error.
    """
    design, run = checked_options(options, pairs[0][1])
    target, largest = number_between("power", power, design.alpha, 1), largest_size(design, max_n)
    n = None if n is None else int(checked_sizes(design, n)[0])
    scenarios = [Scenarios.of_pair(design, *pair, null=False) for pair in pairs]
    names = [each.fingerprint(design) for each in scenarios]
    simulation, rows = Simulation.start(design, scenarios[0], run, target, largest, n, names), []
    if n is None:
        first = _size_and_power(simulation, target, largest, None)[0]
        n = None if math.isnan(first) else int(first)
    for each in scenarios:
        rows.append(_size_and_power(replace(simulation, scenarios=each), target, largest, n))
    table = pd.DataFrame(rows, columns=["n", "power", "reason"]).astype({"n": "Int64"})
    return described(table, run, n=n, power=target)

"""The smallest effect that a trial of fixed size can detect."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Unpack

import numpy as np
import pandas as pd

from dahjax.distributions.tails import normal_quantile
from dahjax.effects.effect import Control, Effect, checked_lever, effect_at
from dahjax.effects.lever import WORDS
from dahjax.effects.search import crossing, measured
from dahjax.errors import InputError, OutOfReach
from dahjax.limits import MAX_PATIENTS, number_between, whole_number
from dahjax.trials.power import power as power_of
from dahjax.trials.scenarios import drift_of
from dahjax.trials.simulation import Options, checked_options

_LIMIT = 20.0


def detectable_effect(
    control: Control,
    parameter: str,
    *,
    n: int,
    power: float = 0.9,
    given: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Effect:
    """The weakest effect on `parameter` whose simulated power, with `n` patients in all, reaches `power`.

    `parameter` and `given` are those of `calibrate`, and the `options` those of `power`. The effect is a
    benefit, or a harm for `alternative="less"`. With a margin it may be the largest loss that the trial still
    shows to be non-inferior. Its `target` is its mean difference.

    >>> effect = detectable_effect([0.1, 0.2, 0.4, 0.3], "odds", n=1000)
    >>> print(effect.faces["effect"]["odds_ratio"].round(1))
    1.5
    """
    design, run = checked_options(options)
    if options.get("checkpoint") is not None:
        raise InputError(
            "detectable_effect tries several effects, so it has no one checkpoint. Leave it out."
        )
    lever, n = checked_lever(control, parameter, given), whole_number("n", n, 2, MAX_PATIENTS)
    target, arm = number_between("power", power, design.alpha, 1), lever.responses.control
    below, above = lever.values("mean_difference", np.array([-0.1, 0.1]))
    name = WORDS.get(lever.parameter, lever.parameter)
    if abs(above - below) < 1e-9:
        raise OutOfReach(f"{name} does not move days at home in this control arm. Choose another part.")
    # A strength is a coefficient, turned so that more of it is more of what the trial tests for.
    turn = math.copysign(1, above - below) * (-1 if design.test.settings.alternative == "less" else 1)
    tables: dict[float, pd.DataFrame] = {}

    def treated(strength: float) -> object:
        return lever.responses.treated(lever.coefficients(turn * strength))

    @cache
    def expected(strength: float) -> float:
        z = drift_of(design, arm, treated(strength)) * math.sqrt(n)
        return z - design.critical_value(design.alpha) - float(normal_quantile(target))

    def simulated(strength: float) -> float:
        if strength not in tables:
            tables[strength] = power_of(arm, treated(strength), n=n, **options)
        # A two-sided test also has power against a harm, which is not what is sought.
        reached = (
            tables[strength]["power"].iloc[0] if expected(strength) > -needed or not design.built_in else 0
        )
        return (
            float(
                normal_quantile(np.clip(np.nan_to_num(reached), edge, 1 - edge))
                - normal_quantile(min(target, 1 - edge))
            )
            + 1e-9
        )

    edge, needed = 0.5 / run.trials, design.critical_value(design.alpha) + float(normal_quantile(target))
    start = (
        crossing(expected, lever.distances, [1 if expected(0.0) < 0 else -1], 1e-4) if design.built_in else 0
    )
    start = 0.0 if math.isnan(start) else start
    side, scale = 1 if simulated(start) < 0 else -1, abs(start) or 1.0
    room = _LIMIT - side * start
    steps = [*(step * scale for step in (0, 0.1, 0.4, 1.5, 6) if step * scale < room), room]
    found = crossing(lambda move: simulated(start + move), steps, [side], 1e-3 * scale)
    if math.isnan(found):
        end = tables[start + side * room]["power"].iloc[0]
        cause, remedy = (
            ("cannot give", "more patients or a lower power")
            if side > 0
            else ("never has less than", "fewer patients")
        )
        raise OutOfReach(
            f"{name} {cause} {100 * target:g}% power with {n:,} patients: at its limit the power is "
            f"{end:.1%}. Give {remedy}, or choose another part."
        )
    # The search may end just short of the target, so it steps up to the first strength that has it.
    strength = start + found
    while simulated(strength) < 0:
        strength = min(
            strength + 1e-3 * scale, *(each for each in tables if each > strength and simulated(each) >= 0)
        )
    gain = measured("mean_difference", lever.control, lever.pmf(turn * strength))
    effect = effect_at(lever, "mean_difference", gain, (turn * strength,) * 3)
    vars(effect)["warnings"] = (*effect.warnings, *tables[strength].attrs["warnings"])
    return effect

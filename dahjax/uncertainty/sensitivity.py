"""The size under each other reading of the same effect."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from dahjax.controls.summaries import SummaryFit
from dahjax.effects.effect import Effect
from dahjax.errors import InputError
from dahjax.models.base import Model
from dahjax.trials.design.design import Design
from dahjax.trials.many_sizes import sizes_for
from dahjax.trials.sample_size import SampleSize, sample_size
from dahjax.trials.scenarios import drift_of
from dahjax.trials.simulation import Options, checked_options
from dahjax.uncertainty.other_controls import Pilot, pilot_readings, summary_readings
from dahjax.uncertainty.plan import checked_fixed, checked_size, is_same_arm, named_effects, treated_of
from dahjax.uncertainty.readings import Reading, band_readings, mean_difference, source_readings


def size_sensitivity(
    effect: Effect | Sequence[Effect] | Mapping[str, Effect],
    *,
    pilot: Pilot | SummaryFit | None = None,
    fixed: Mapping[str, object] | None = None,
    strata: str | None = None,
    power: float | None = None,
    n: int | None = None,
    size: SampleSize | None = None,
    max_n: int = 10_000_000,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The size `n` for `power` (0.9), and the `power` of the planned size, under each `assumption`.

    The first row's `group` is "planned". The others, where they apply, are the edges of a median's "band";
    each "source" of the same gain; the "pilot"'s own patients; each other "family" for the stay that fits
    about as well; and the two extremes of the models that meet the same "summaries". A row with no size has a
    `reason`. `mean_difference` and `effect` describe the treated arm, or of several the first.

    Args:
        effect: A result of `calibrate` or `state_effect`, or a list or dict with one for each treated arm.
        pilot: The fit behind the control arm, or its table of patients. `fixed` and `strata` are as for
            `size_uncertainty`. The model of `from_summaries` remembers its summaries.
        n: The planned size, by default that of the first row.
        size: The planned effect's `sample_size`, with the same `options`, if it is at hand.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.1, extension=Poisson(mu=6.0))
    >>> size_sensitivity(calibrate(control, "stay", mean_difference=1))["assumption"].tolist()
    ['As planned', 'The gain comes from fewer deaths', 'The gain is one odds ratio at every number of days']
    """
    named, fixed = named_effects(effect), checked_fixed(fixed)
    names, effects = list(named), list(named.values())
    control = effects[0].control
    if not all(is_same_arm(control, each.control) for each in effects):
        raise InputError("The effects have different control arms. State them all on one.")
    source = control
    if isinstance(pilot, SummaryFit):
        if not is_same_arm(control, pilot.model):
            raise InputError(
                "The effect is on another control arm than these summaries'. State it on their .model."
            )
        source, pilot = pilot.model, None
    if pilot is None and (fixed or strata):
        raise InputError("fixed and strata name columns of a pilot. Give pilot= too, or leave them out.")

    def pair(reading: Reading) -> tuple[Model, object]:
        return reading.effects[0].control, treated_of(names, [each.treated for each in reading.effects])

    planned = Reading("planned", "As planned", effects)
    design, run = checked_options(options, pair(planned)[1])
    others = [*band_readings(effects), *source_readings(effects)]
    others += [] if pilot is None else pilot_readings(effects, pilot, fixed, strata, options.get("adjust"))
    if (size := checked_size(size, power)) is None:
        alone: Options = {**options, "checkpoint": None}
        size = sample_size(*pair(planned), power=0.9 if power is None else power, max_n=max_n, **alone)
    n, planned_drift = size.n if n is None else n, drift_of(design, *pair(planned))

    def with_drift(reading: Reading) -> tuple[Reading, float]:
        """A reading that the design cannot serve, as a test of parts cannot an odds ratio, gets a reason."""
        try:
            drift = drift_of(design, *pair(reading)) if reading.effects else math.nan
        except InputError as error:
            return replace(reading, effects=(), reason=str(error)), math.nan
        # A two-sided test has power against the opposite effect too, which is not what is planned.
        if design.two_sided and drift * planned_drift < 0:
            reason = f"The effect reverses, with {reading.effects[0].description}, so no size is enough."
            return replace(reading, effects=(), reason=reason), math.nan
        return reading, drift

    readings = [planned, *(with_drift(reading)[0] for reading in others)]
    readings += _extremes([with_drift(reading) for reading in summary_readings(effects, source)], design)
    table = pd.DataFrame([_row(reading) for reading in readings]).astype({"n": "Int64"})
    simulated = [row for row, reading in enumerate(readings) if reading.effects and (row or n != size.n)]
    table.loc[0, "power"] = size.power
    if simulated:
        pairs = [pair(readings[row]) for row in simulated]
        found = sizes_for(pairs, power=size.target, n=n, max_n=max_n, **options)
        for name in ("n", "power", "reason"):
            table.loc[simulated, name] = found[name].array
    table.loc[0, "n"], table.loc[0, "reason"] = size.n, ""
    table.attrs = {"n": n, "power": size.target, "trials": run.trials, "seed": run.seed}
    table.attrs["warnings"] = size.warnings
    return table


def _extremes(readings: Sequence[tuple[Reading, float]], design: Design) -> list[Reading]:
    """Those that need the fewest and the most patients, and the first that has no size."""
    sized = [(abs(drift) if design.two_sided else drift, reading) for reading, drift in readings]
    ordered = [each[1] for each in sorted((each for each in sized if each[1].effects), key=lambda x: -x[0])]
    return [*ordered[:1], *ordered[1:][-1:], *[reading for _, reading in sized if not reading.effects][:1]]


def _row(reading: Reading) -> dict[str, object]:
    first = reading.effects[0] if reading.effects else None
    # A narrow terminal shows only a table's first and last columns.
    return {
        "n": None,
        "power": np.nan,
        "mean_difference": mean_difference(first) if first else np.nan,
        "effect": first.description if first else "",
        "reason": reading.reason,
        "group": reading.group,
        "assumption": reading.assumption,
    }

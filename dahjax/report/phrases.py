"""The words for numbers, models and effects that the summary and the report share."""

import math
from typing import Any

import pandas as pd

from dahjax.checks.comparison import MODEL_NAMES
from dahjax.words import days, joined, number

Values = dict[str, Any]  # as in JSON

_PARTS = {
    "extension": "the stay beyond the minimum",
    "care": "the days of later care",
    "away": "the days away from home",
    "home": "the days at home",
}


def records(table: pd.DataFrame) -> list[Values]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.itertuples(index=False)]


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:.{decimals}f}%"


def patients(count: float) -> str:
    return f"{count:,.0f}" if math.isfinite(count) else "no finite size"


def endpoint(values: Values) -> str:
    return f"{values['endpoint']['name']} within {values['endpoint']['window']} days"


def pilot(values: Values) -> str:
    return f"a {'simulated ' * values['data']['simulated']}pilot of {values['data']['patients']:,} patients"


def control_source(values: Values) -> str:
    source = values["control"]["source"]
    name = MODEL_NAMES[values["fit"]["model"] if "fit" in values else "divide_and_conquer"]
    name = name if name.startswith("Divide") else name.lower().replace("poisson", "Poisson")
    if source == "pilot":
        return f"a {name} model fitted to {pilot(values)}"
    return {
        "saved_fit": f"a {name} model fitted earlier",
        "parameters": f"a {name} model with stated parameters",
        "summaries": f"a {name} model matched to published summaries",
        "notacs": f"the published {name} model of the NOTACS trial",
    }[source]


def fixed(control: Values) -> str:
    return joined([f"{name} = {value}" for name, value in control["fixed"].items()])


def control_arm(values: Values) -> str:
    """Its source, with the covariate values at which it is taken."""
    at = fixed(values["control"])
    return control_source(values) + (f", at {at}" if at else "")


def spread(arm: Values) -> str:
    return (
        f"median {days(arm['median'])}, quartiles {arm['lower_quartile']} to {arm['upper_quartile']}, "
        f"mean {arm['mean']:.1f}, SD {arm['sd']:.1f}"
    )


def target_effect(values: Values) -> str:
    """The effect on the measure that it was calibrated to, or else on the mean."""
    effect = values["effect"]
    measure = effect.get("measure", "mean_difference")
    target = effect.get("target", effect["mean_difference"])
    if measure == "win_probability":
        return f"a win probability of {target:g}"
    return f"a {'fall' if target < 0 else 'rise'} of {days(abs(target))} in the {measure.partition('_')[0]}"


def _multiplied(parameter: str, link: str) -> str:
    """What the exponential of a coefficient multiplies."""
    part, _, name = parameter.partition(".")
    if parameter == "p_death":
        return "the odds of death"
    if part == "protocol":
        return "the odds of a longer protocol stay"
    if name == "mu":
        kind = {"log": "mean parameter", "logit": "odds of the mean share", "identity": "median"}[link]
    else:
        kind = {"sigma": "dispersion", "p_zero": "odds of the zero component"}[name]
    return f"the {kind} of {_PARTS[part]}"


def mechanism(values: Values) -> str:
    links = values["effect"]["links"]
    changes = [
        f"{_multiplied(name, links[name])} by {math.exp(min(coefficient, 700)):.3g} "
        f"(a coefficient of {number(coefficient)} on {name})"
        for name, coefficient in values["effect"]["coefficients"].items()
        if coefficient
    ]
    return f"multiply {joined(changes)}" if changes else "have no effect"


def aim(values: Values) -> str:
    if not (margin := values["design"]["margin"]):
        return f"to detect {target_effect(values)}"
    truth = (
        f"there is {target_effect(values)}"
        if any(values["effect"]["coefficients"].values())
        else "the arms are alike"
    )
    return f"to show non-inferiority, with a margin of {margin}, if {truth}"


def options(values: Values) -> dict[str, str]:
    """What each of the design's options says of itself, by topic."""
    return {topic: sentence for topic, sentence in values["design"].items() if topic[0].isupper()}

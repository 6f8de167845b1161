"""The words for numbers, models and effects that the summary and the report share."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from dahjax.checks.comparison import MODEL_NAMES
from dahjax.words import days, joined, number

Values = dict[str, Any]  # as in JSON
Tables = Mapping[str, pd.DataFrame]

_PARTS = {
    "extension": "the stay beyond the minimum",
    "care": "the days of later care",
    "away": "the days away from home",
    "home": "the days at home",
}
_FAMILIES = {
    "PO": "Poisson",
    "P": "Poisson",
    "NBI": "negative binomial",
    "PIG": "Poisson–inverse Gaussian",
    "BI": "binomial",
    "BB": "beta-binomial",
    "BE": "beta",
    "LOGNO": "log-normal",
}
_ACTED_ON = {
    "p_death": ("mortality", "mortality"),
    "protocol": ("the stay that the protocol sets", ""),
    "extension": ("the initial stay", "mean_stay"),
    "care": ("later care", "readmission_rate"),
    "away": ("the days away from home", ""),
    "home": ("the days at home", ""),
}
_FACES: dict[str, Callable[[float, float], str]] = {
    "mortality": lambda control, treated: f"{treated:.1%} in place of {control:.1%}",
    "mean_stay": lambda control, treated: (
        f"survivors stay a mean of {treated:.1f} days in place of {control:.1f}"
    ),
    "readmission_rate": lambda control, treated: (
        f"{treated:.1%} of survivors readmitted, against {control:.1%}"
    ),
}


def records(table: pd.DataFrame) -> list[Values]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.itertuples(index=False)]


def percent(share: float, decimals: int = 1) -> str:
    """A simulated share is never shown as a certainty, nor its error as none."""
    least = 10.0**-decimals
    if 100 * share < least / 2:
        return f"<{least:.{decimals}f}%"
    return (
        f">{100 - least:.{decimals}f}%"
        if 100 - least / 2 <= 100 * share <= 100
        else f"{100 * share:.{decimals}f}%"
    )


def exact_percent(share: float) -> str:
    """For a share that was counted or computed, which can be 0 or 1."""
    return f"{share:.0%}" if share in (0, 1) else percent(share)


def patients(count: float) -> str:
    return f"{count:,.0f}" if math.isfinite(count) else "no finite size"


def small(text: str) -> str:
    return text[:1].lower() + text[1:]


def family_words(code: str) -> str:
    zeros = {"ZI": "zero-inflated ", "ZA": "zero-adjusted "}.get(code[:2])
    return zeros + _FAMILIES[code[2:]] if zeros else _FAMILIES[code]


def without_codes(text: str) -> str:
    return re.sub(rf"\b(Z[IA])?({'|'.join(_FAMILIES)})\b", lambda code: family_words(code[0]), text)


def unresized(values: Values) -> str:
    """A size is found without the rule that changes it, which only the interim step simulates."""
    return f" without {values['design']['adapting']}" * values["design"]["resized"]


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
    if source == "observed":
        return f"the outcomes observed in {pilot(values)}"
    return {
        "table": "a stated table of probabilities",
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


def effects(values: Values) -> dict[str, Values]:
    """By the treatment's name, which is empty if there is only one."""
    return values.get("treatments") or {"": values["effect"]}


def has_effect(effect: Values) -> bool:
    return any(effect["coefficients"].values())


def gain(measure: str, target: float) -> str:
    if measure == "win_probability":
        return f"a win probability of {target:g}"
    return f"a {'fall' if target < 0 else 'rise'} of {days(abs(target))} in the {measure.partition('_')[0]}"


def target_effect(effect: Values) -> str:
    """The effect as it was stated, or on the measure that it was calibrated to, or else on the mean."""
    if not has_effect(effect):
        return "no change"
    words = gain(
        effect.get("measure", "mean_difference"),
        effect["target" if "target" in effect else "mean_difference"],
    )
    return f"{effect['in_clinical_words']} ({words})" if effect["stated"] else words


def target_effects(values: Values) -> str:
    """Several are kept short, without the words in which they were stated."""
    if "treatments" not in values:
        return target_effect(values["effect"])
    return joined(
        [f"{target_effect(each | {'stated': {}})} with {name}" for name, each in effects(values).items()]
    )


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


def mechanism(effect: Values) -> str:
    """What the treatment is assumed to do, exactly."""
    changes = [
        f"{_multiplied(name, link)} by {math.exp(min(coefficient, 700)):.3g} "
        f"(a coefficient of {number(coefficient)} on {name})"
        for name, link in effect["links"].items()
        if (coefficient := effect["coefficients"][name])
    ]
    return _doing(effect, f"multiply {joined(changes)}" if changes else "")


def plain_mechanism(effect: Values) -> str:
    """The same, with no word of a model's parameters."""
    parts = {name.partition(".")[0] for name in effect["links"] if effect["coefficients"][name]}
    changes = []
    for part, (words, face) in _ACTED_ON.items():
        if part in parts:
            arms = effect["by_arm"].get(face)
            changes.append(f"{words} ({_FACES[face](*arms)})" if arms else words)
    return _doing(effect, f"act on {joined(changes)}" if changes else "")


def _doing(effect: Values, on_parameters: str) -> str:
    clinical = effect["in_clinical_words"] and f"give {effect['in_clinical_words']}"
    return ", and to ".join(filter(None, [on_parameters, clinical])) or "have no effect"


def differences(effect: Values) -> str:
    odds = effect.get("odds_ratio")
    faces = [
        f"differences (treated less control) of {days(effect['median_difference'])} in the median and "
        f"{days(effect['mean_difference'])} in the mean",
        f"a win probability of {effect['win_probability']:.3f}",
        *([f"a common odds ratio of {odds:.2f}"] if isinstance(odds, float) else []),
    ]
    return f"{faces[0]}, {joined(faces[1:])}"


def aim(values: Values) -> str:
    """What follows the words for the kind of power."""
    if not (margin := values["design"]["margin"]):
        return f"{'if there is' if 'treatments' in values else 'to detect'} {target_effects(values)}"
    differ = any(map(has_effect, effects(values).values()))
    truth = f"there is {target_effects(values)}" if differ else "the arms are alike"
    return f"to show non-inferiority, with a margin of {margin}, if {truth}"


def deaths(values: Values) -> str:
    kept = values.get("control", {}).get("deaths_keep_days")
    return "those who die keep their days before death" if kept else "a death in that time scores 0"


def options(values: Values) -> dict[str, str]:
    """What each of the design's options says of itself, by topic."""
    return {topic: sentence for topic, sentence in values["design"].items() if topic[0].isupper()}

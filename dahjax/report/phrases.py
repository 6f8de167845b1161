"""The words for numbers, models, effects and designs that the summary and the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dahjax.checks.comparison import MODEL_NAMES

Values = dict[str, Any]  # as in JSON

TEST_NAMES = {
    "mann_whitney": "Mann–Whitney test",
    "welch": "Welch t test",
    "brunner_munzel": "Brunner–Munzel test",
    "proportional_odds": "proportional-odds test",
    "median": "test of medians",
    "van_elteren": "stratified van Elteren test",
    "parts": "joint test of death, stay and care",
}
_PARTS = {
    "extension": "the stay beyond the minimum",
    "care": "the days of later care",
    "away": "the days away from home",
    "home": "the days at home",
}
_SPENDING = {"obrien_fleming": "O'Brien–Fleming", "pocock": "Pocock"}


def records(table: pd.DataFrame) -> list[Values]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.itertuples(index=False)]


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:.{decimals}f}%"


def level(share: float) -> str:
    """A share that was chosen, so has no more digits than were given."""
    return f"{100 * share:.6g}%"


def number(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 100 else f"{round(value, 1):,g}"


def days(count: float) -> str:
    return f"{number(count)} day{'' if number(abs(count)) == '1' else 's'}"


def patients(count: float) -> str:
    return f"{count:,.0f}" if math.isfinite(count) else "no finite size"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def endpoint(values: Values) -> str:
    return f"{values['endpoint']['name']} within {values['endpoint']['window']} days"


def arms(size: Values) -> str:
    if size["n_control"] == size["n_treated"]:
        return f"{size['n_control']:,} per arm"
    return f"{size['n_control']:,} control, {size['n_treated']:,} treated"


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


def direction(trial: Values) -> str:
    return {"greater": " for more days", "less": " for fewer days"}.get(trial["alternative"], "")


def test(trial: Values) -> str:
    sides = "two-sided" if trial["alternative"] == "two-sided" else "one-sided"
    text = f"a {sides} {TEST_NAMES[trial['test']]}{direction(trial)} at the {level(trial['alpha'])} level"
    return text + (", with death ranked below a survivor's 0 days" if trial["death_worst"] else "")


def margin(trial: Values) -> str:
    if trial["test"] == "welch":
        return f"{days(trial['margin'])} in the mean"
    return f"{trial['margin']:g} on the {'win odds' if trial['test'] == 'brunner_munzel' else 'odds ratio'}"


def aim(values: Values) -> str:
    if values["trial"]["margin"] is None:
        return f"to detect {target_effect(values)}"
    truth = (
        f"there is {target_effect(values)}"
        if any(values["effect"]["coefficients"].values())
        else "the arms are alike"
    )
    return f"to show non-inferiority, with a margin of {margin(values['trial'])}, if {truth}"


def allocation(trial: Values) -> str:
    ratio = trial["allocation"]
    if ratio == 1:
        return "1:1"
    return f"{ratio:.3g}:1 (treated to control)" if ratio > 1 else f"1:{1 / ratio:.3g} (treated to control)"


def dropout(rule: Any) -> str:
    if isinstance(rule, list):
        return f"loss to follow-up of {level(min(rule))} to {level(max(rule))}, depending on the outcome"
    if not isinstance(rule, Mapping):
        return f"{level(rule)} loss to follow-up at random" if rule else "no loss to follow-up"
    if "rate" in rule:
        odds = f"with odds {rule['odds_ratio']:g} times as high for every 10 fewer days"
        return f"{level(rule['rate'])} loss to follow-up, {odds}"
    return f"{dropout(rule['control'])} in the control arm, and {dropout(rule['treated'])} in the treated arm"


def interim(trial: Values) -> str:
    if rule := trial["reestimation"]:
        lowest = f"no fewer than {rule['min_n']:,}" if rule["min_n"] else "no fewer than planned"
        return (
            f"a blinded re-estimation of the size after {level(rule['fraction'])} of the planned patients, "
            f"to {lowest} and at most {rule['max_n']:,}"
        )
    rule = trial["group_sequential"]
    looks, futility = rule["looks"], rule["futility"]
    if isinstance(looks, list):
        when = f"analyses after {joined([level(look) for look in looks])} of the patients"
    else:
        when = f"{looks} equally spaced analyses"
    text = f"{when}, with {_SPENDING[rule['spending']]}-type alpha spending"
    if futility is None:
        return text
    bounds = joined([f"{z:g}" for z in (futility if isinstance(futility, list) else [futility])])
    return f"{text} and a non-binding stop for futility at a z of at most {bounds}"

"""The answer in plain words, and the paragraph for a protocol."""

import math
from collections.abc import Iterator, Mapping

import pandas as pd

from dahjax.checks.comparison import MODEL_NAMES, model_label
from dahjax.report import phrases
from dahjax.report.phrases import Values, patients, percent, records
from dahjax.trials.design.phrasing import TEST_NAMES, direction, margin_phrase
from dahjax.version import __version__
from dahjax.words import capital, days, joined, level

Tables = Mapping[str, pd.DataFrame]
_RULES = {
    "fixed": "with the coefficient held fixed",
    "recalibrated": "with the effect recalibrated each time",
}
_NO_EFFECT = {"fixed": "if the arms are alike"}


def summary_lines(values: Values, tables: Tables) -> Iterator[str]:
    if "trial" in values:
        yield from _size(values, tables)
        yield from _uncertainty(values, tables)
        yield f"The control arm is {phrases.control_arm(values)}: {phrases.spread(values['control'])}."
    elif "fit" in values:
        fit, source = values["fit"], f"to {phrases.pilot(values)}" if "data" in values else "earlier"
        yield (
            f"{MODEL_NAMES[fit['model']]} model fitted {source}: log-likelihood "
            f"{fit['log_likelihood']:,.1f} with {fit['n_parameters']} coefficients, AIC {fit['aic']:,.1f}."
        )
    if about := values.get("treatment_effect"):
        mean = tables["treatment_effect"].iloc[0]
        yield (
            f"In the fit, {about['arm']} = {about['treated']} against {about['control']} changes the "
            f"mean by {days(mean['difference'])} ({level(about['level'])} interval "
            f"{mean['lower']:.3g} to {mean['upper']:.3g})."
        )
    if test := values.get("likelihood_ratio"):
        yield (
            f"Against the reduced model, the likelihood ratio is {test['statistic']:.2f} on {test['df']} df, "
            f"{_p_value(test['p_value'])}."
        )
    yield from _models(tables)
    if "analysis" in tables:
        yield from (_analysis(row, values["analysis"]) for row in records(tables["analysis"]))


def _size(values: Values, tables: Tables) -> Iterator[str]:
    design, size = values["design"], values.get("sample_size")
    goal = f"{level(values['trial']['power'])} {design['power']} {phrases.aim(values)}"
    if size is None:
        best = tables["power"].nlargest(1, "power").iloc[0]
        yield f"No size was found that gives {goal}."
        yield f"With {patients(best['n'])} patients the power is {percent(best['power'])}."
    else:
        allowing = f", allowing for {design['allowing']}" * bool(design["allowing"])
        yield f"{design['verb']} {size['n']:,} patients ({size['split']}) for {goal}{allowing}."
        yield (
            f"At that size{_unadjusted(values)} the simulated power is {percent(size['power'])} and the "
            f"{design['type1_error']} {percent(size['type1_error'])}. Monte Carlo error alone puts the size "
            f"between {patients(size['lower'])} and {patients(float(size['upper']))}."
        )
    if planned := values.get("planned"):
        power = percent(planned["power"])
        yield f"The planned {planned['n']:,} patients give {power} power{_unadjusted(values)}."
    if "interim" in values:
        yield _interim(values)


def _unadjusted(values: Values) -> str:
    """A size is found without the rule that changes it, which only the interim step simulates."""
    return f" without {values['design']['adapting']}" * values["design"]["resized"]


def _interim(values: Values) -> str:
    result, design = values["interim"], values["design"]
    n = (values.get("planned") or values["sample_size"])["n"]
    trial = f"of up to {n:,} patients"
    if design["resized"]:
        error = f"a {design['type1_error']} of {percent(result['type1_error'])}"
        trial = f"planned for {n:,} patients has {percent(result['power'])} power and {error}, and"
    average = f"{patients(result['expected_n'])} on average if the effect is as assumed"
    return f"With {design['adapting']}, a trial {trial} enrols {average}."


def _uncertainty(values: Values, tables: Tables) -> Iterator[str]:
    if "uncertainty" not in values:
        return
    about = values["uncertainty"]
    rows = [row for row in records(tables["uncertainty"]) if not math.isnan(row["lower"] + row["upper"])]
    if not rows:
        return

    def interval(row: Values) -> str:
        if math.isinf(row["upper"]):
            return f"{patients(row['lower'])} or more, with no upper limit,"
        return f"{patients(row['lower'])} to {patients(row['upper'])}"

    rules = _RULES | ({} if any(map(phrases.has_effect, phrases.effects(values).values())) else _NO_EFFECT)
    ranges = ", and ".join(f"{interval(row)} {rules[row['rule']]}" for row in rows)
    assurance = joined([percent(row["assurance"], 0) for row in rows])
    yield (
        f"The pilot leaves the size uncertain: its {level(about['level'])} bootstrap interval is {ranges}. "
        f"Averaged over that uncertainty, the power of {about['n']:,} patients{_unadjusted(values)} "
        f"(the assurance) is {assurance}{' respectively' * (len(rows) > 1)}."
    )


def _models(tables: Tables) -> Iterator[str]:
    if "comparison" in tables:
        fitted = tables["comparison"].dropna(subset="discrepancy")
        if len(fitted):
            best, lowest = fitted.iloc[0], fitted.nsmallest(1, "aic").iloc[0]
            yield (
                f"Of {len(fitted)} fits, the closest to the pilot's quantiles is "
                f"{model_label(best['model'], best['min_stay'])} (discrepancy {best['discrepancy']:.1f} "
                f"days²). The lowest AIC is that of {model_label(lowest['model'], lowest['min_stay'])}."
            )
    if "model_sizes" in tables and len(sizes := tables["model_sizes"]["n"].dropna()):
        yield f"Depending on the model, the size runs from {sizes.min():,} to {sizes.max():,} patients."


def _p_value(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.3g}"


def _analysis(row: Values, analysis: Values) -> str:
    arms = f"{row['n_treated']:,} treated and {row['n_control']:,} control patients"
    name = f"{capital(TEST_NAMES[row['test']])} on {arms}"
    if "margin" in analysis:
        name += f", for non-inferiority with a margin of {margin_phrase(row['test'], analysis['margin'])}"
    elif analysis["alternative"] != "two-sided":
        name += f", one-sided{direction(analysis['alternative'])}"
    if math.isnan(row["p_value"]):
        return f"{name}: no p-value."
    p_value = _p_value(row["p_value"])
    if math.isnan(row["estimate"]):
        return f"{name}: {p_value}."
    interval = f" ({level(analysis['level'])} interval {row['lower']:.3g} to {row['upper']:.3g})"
    interval = "" if math.isnan(row["lower"] + row["upper"]) else interval
    return f"{name}: {p_value}, {row['measure'].replace('_', ' ')} {row['estimate']:.3g}{interval}."


def protocol_paragraph(values: Values, tables: Tables) -> str:
    """The paragraph for the planned size, or else for the one found. Nothing if there is neither."""
    size = values.get("planned") or values.get("sample_size")
    if size is None:
        return ""
    trial, design = values["trial"], values["design"]
    sentences = [
        f"The primary endpoint is {phrases.endpoint(values)}; {phrases.deaths(values)}.",
        f"Outcomes in the control arm are assumed to follow {phrases.control_arm(values)} "
        f"({phrases.spread(values['control'])}).",
    ]
    if values["control"]["initial_stay_only"]:
        sentences.append("The model covers death and the initial stay, and no later days away from home.")
    for name, effect in phrases.effects(values).items():
        who = f"Treatment {name}" if name else "The treatment"
        sentences.append(f"{who} is assumed to {phrases.plain_mechanism(effect)}.")
        if phrases.has_effect(effect):
            sentences.append(f"This gives {differences(effect)}.")
    strata = values["control"]["strata"]
    within = f" within {len(strata)} strata" if strata else ""
    sentences += [
        f"{design['randomised']} will be randomised {design['allocation']}{within}, and the arms compared by "
        f"{design['test']}.",
        *phrases.options(values).values(),
        f"Enrolling {'up to ' * design['verb'].endswith('up to')}{size['n']:,} patients ({size['split']}) "
        f"gives {percent(size['power'])} {design['power']}{_unadjusted(values)} {phrases.aim(values)} "
        f"({trial['trials']:,} simulated trials; Monte Carlo standard error {percent(size['power_se'])}; "
        f"simulated {design['type1_error']} {percent(size['type1_error'])}).",
    ]
    if "interim" in values:
        sentences.append(_interim(values))
    sentences += _uncertainty(values, tables)
    sentences.append(
        f"The simulations used dahjax {__version__} with seed {trial['seed']}, following the method of Yuan, "
        "Villar and Couturier (2026)."
    )
    return " ".join(sentences)


def differences(effect: Values) -> str:
    return (
        f"differences (treated less control) of {days(effect['median_difference'])} in the median "
        f"and {days(effect['mean_difference'])} in the mean, and a win probability of "
        f"{effect['win_probability']:.3f}"
    )

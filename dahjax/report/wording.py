"""What a study found, in plain words, beyond its answer."""

import math
from collections.abc import Iterator

from dahjax.analysis.adjusted.models import ADJUSTED_NAMES
from dahjax.analysis.cluster_means import CLUSTER_TESTS
from dahjax.checks.comparison import MODEL_NAMES, model_label
from dahjax.report import phrases
from dahjax.report.answer import answer_lines, bootstrap_rows, interval
from dahjax.report.phrases import Tables, Values, patients, percent, records
from dahjax.trials.design.phrasing import TEST_NAMES, direction, margin_phrase
from dahjax.words import capital, days, joined, level

_RULES = {
    "fixed": "if the treatment's relative effect is held fixed",
    "recalibrated": "if the effect is as stated in every resample",
}
_NO_EFFECT = dict.fromkeys(_RULES, "if the arms are alike")


def summary_text(values: Values, tables: Tables) -> str:
    """The answer, then an empty line, then the details. Each sentence or two has a line."""
    parts = answer_lines(values, tables), detail_lines(values, tables)
    return "\n\n".join(filter(None, map("\n".join, parts)))


def detail_lines(values: Values, tables: Tables) -> Iterator[str]:
    if "trial" in values:
        yield from _size(values)
        yield from design_lines(values)
        if "unadjusted" in values:
            yield "The saving is only as sure as the covariates' effects in the pilot."
        yield from uncertainty_lines(values, tables)
        for name, effect in phrases.effects(values).items():
            if phrases.has_effect(effect):
                yield f"{f'Treatment {name}' if name else 'The effect'} gives {phrases.differences(effect)}."
        yield f"The control arm follows {phrases.control_arm(values)}: {phrases.spread(values['control'])}."
    elif "fit" in values:
        fit, source = values["fit"], f"to {phrases.pilot(values)}" if "data" in values else "earlier"
        yield (
            f"{MODEL_NAMES[fit['model']]} model fitted {source}: log-likelihood "
            f"{fit['log_likelihood']:,.1f} with {fit['n_parameters']} coefficients, AIC {fit['aic']:,.1f}."
        )
    if (icc := values.get("fit", {}).get("icc")) is not None:
        yield f"In the fit, the days of two patients in one cluster have a correlation (icc) of {icc:.3g}."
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


def _size(values: Values) -> Iterator[str]:
    design, size = values["design"], values.get("sample_size")
    if size is not None and not values.get("effect", {}).get("detectable"):
        rates = f"{percent(size['power'])} and the {design['type1_error']} {percent(size['type1_error'])}"
        yield (
            f"With {size['n']:,} patients{phrases.unresized(values)} the simulated power is {rates}. Monte "
            f"Carlo error alone puts the size between {size['lower']:,} and {patients(float(size['upper']))}."
        )


def design_lines(values: Values) -> Iterator[str]:
    """What the design's options do to the trial."""
    size = values.get("planned") or values.get("sample_size") or {}
    extras = size.get("extras", {})
    if "power_any" in extras:
        each = joined([f"{percent(extras[f'power_{name}'])} for {name}" for name in phrases.effects(values)])
        any_, all_ = percent(extras["power_any"]), percent(extras["power_all"])
        yield f"The power is {each}: {any_} for at least one treatment, and {all_} for all together."
    if "unadjusted" in values:
        plain, adjusted = values["unadjusted"]["n"], values["sample_size"]["n"]
        change = f"{'saves' if adjusted <= plain else 'costs'} {abs(1 - adjusted / plain):.0%}"
        yield (
            f"On the same simulated trials, an unadjusted analysis needs {plain:,} patients, so adjustment "
            f"{change}."
        )
    if "interim" in values:
        yield _interim(values, size["n"])
    if (months := values.get("interim", extras)).get("max_months"):
        longest, average = f"{months['max_months']:.1f} months", months["expected_months"]
        lasts = f"at most {longest}, and {average:.1f} on average" if "interim" in values else longest
        yield f"From the first patient to the last outcome, the trial lasts {lasts}."


def _interim(values: Values, n: int) -> str:
    result, design = values["interim"], values["design"]
    trial = f"of up to {n:,} patients"
    if design["resized"]:
        error = f"a {design['type1_error']} of {percent(result['type1_error'])}"
        trial = f"planned for {n:,} patients has {percent(result['power'])} power and {error}, and"
    average = f"{patients(result['expected_n'])} on average if the effect is as assumed"
    if overrun := result.get("expected_overrun"):
        average += f", counting {patients(overrun)} who are still in follow-up when it stops"
    return f"With {design['adapting']}, a trial {trial} enrols {average}."


def uncertainty_lines(values: Values, tables: Tables) -> Iterator[str]:
    if not (rows := list(bootstrap_rows(tables))):
        return
    about, differ = values["uncertainty"], any(map(phrases.has_effect, phrases.effects(values).values()))
    rules = _RULES if differ else _NO_EFFECT
    ranges = ", and ".join(f"{interval(row['lower'], row['upper'])} {rules[row['rule']]}" for row in rows)
    assurance = joined([percent(row["assurance"], 0) for row in rows])
    yield (
        f"Over resamples of the pilot, the {level(about['level'])} interval of the size is {ranges}. "
        f"Averaged over them, the power of {about['n']:,} patients{phrases.unresized(values)} "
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
    test = TEST_NAMES[row["test"]]
    if "cluster" in analysis:
        test = f"comparison of the clusters' mean {CLUSTER_TESTS[row['test']]}"
    elif analysis.get("adjust"):
        test, arms = ADJUSTED_NAMES[row["test"]], f"{arms}, adjusted for {analysis['adjust']}"
    name = f"{capital(test)} on {arms}"
    if "margin" in analysis:
        margin = margin_phrase(row["test"], analysis["margin"], analysis.get("alternative", "greater"))
        name += f", for non-inferiority with a margin of {margin}"
    elif analysis["alternative"] != "two-sided":
        name += f", one-sided{direction(analysis['alternative'])}"
    if math.isnan(row["p_value"]):
        return f"{name}: no p-value."
    p_value = _p_value(row["p_value"])
    if math.isnan(row["estimate"]):
        return f"{name}: {p_value}."
    limits = f" ({level(analysis['level'])} interval {row['lower']:.3g} to {row['upper']:.3g})"
    limits = "" if math.isnan(row["lower"] + row["upper"]) else limits
    return f"{name}: {p_value}, {row['measure'].replace('_', ' ')} {row['estimate']:.3g}{limits}."

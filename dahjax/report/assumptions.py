"""All that the answer takes for granted, topic by topic."""

import math
from collections.abc import Iterator

from dahjax.checks.comparison import MODEL_NAMES, stay_label
from dahjax.data.findings import counted
from dahjax.report import phrases
from dahjax.report.phrases import Values, exact_percent
from dahjax.trials.design.phrasing import direction
from dahjax.words import capital, days, joined, level


def assumptions(values: Values) -> Iterator[tuple[str, list[str]]]:
    stay = stay_label(values["endpoint"]["min_stay"])
    yield "Endpoint", [f"{capital(phrases.endpoint(values))}; {stay}. {capital(phrases.deaths(values))}."]
    if "data" in values:
        yield "Data", list(_data(values["data"]))
    if "fit" in values:
        yield "Model", [MODEL_NAMES[values["fit"]["model"]], *_parts(values["fit"])]
    if "trial" in values:
        yield "Control arm", list(_control(values))
        for name, effect in phrases.effects(values).items():
            yield (
                f"Effect of {name}" if name else "Effect",
                list(_effect(effect, effect.get("arm") or values["treated"])),
            )
        yield from _trial(values)
    if "analysis" in values:
        yield "Analysis", list(_analysis(values["analysis"]))


def _data(data: Values) -> Iterator[str]:
    kind = "simulated patient" if data["simulated"] else "patient"
    counts = [f"{counted(data['patients'], kind)} from {joined(data['files'])}"]
    counts += [counted(data["deaths"], "death")] if data["deaths"] is not None else []
    counts += [f"{data['with_care']:,} with later care"] if data["with_care"] is not None else []
    yield f"{'; '.join(counts)}. Median {days(data['median'])}, mean {data['mean']:.1f}."
    if data["lost"]:
        weighted = "The others are weighted to stand for them, as in Kaplan–Meier."
        yield f"Follow-up ended early for {data['lost']:,} of them. {weighted} {data['follow_up']}"
    if data["description"]:
        yield data["description"]


def _parts(fit: Values) -> Iterator[str]:
    for name, part in fit["parts"].items():
        formulas = [
            f"{parameter} ~ {formula}" for parameter, formula in part["formulas"].items() if formula != "1"
        ]
        family = "logistic" if name == "death" else part["family"]
        yield f"{capital(name)}: {family}, {'; '.join(formulas) or 'no covariates'}"


def _control(values: Values) -> Iterator[str]:
    control = values["control"]
    refitted = "" if control["covariates"] else ", refitted without covariates"
    yield f"{capital(phrases.control_source(values))}{refitted}."
    yield f"{capital(phrases.spread(control))}; {exact_percent(control['share_zero'])} score 0."
    if control["families"]:
        yield f"Families: {', '.join(f'{part} {code}' for part, code in control['families'].items())}."
    if control["fixed"]:
        yield f"Patients with {phrases.fixed(control)}, averaged over any other covariates."
    elif control["source"] in ("pilot", "saved_fit", "observed"):
        yield "All the pilot's patients are taken to be like the trial's controls."
    if "published" in values:
        shares = [
            ", ".join(f"{label} {level(each)}" for label, each in share.items())
            if isinstance(share, dict)
            else f"{name} {level(share)}"
            for name, share in values["published"]["shares"].items()
            if name not in control["fixed"]
        ]
        yield f"Assumed shares: {'; '.join(shares)}."
    if control["strata"]:
        by = f" by {control['strata_by']}" if control["strata_by"] else ""
        yield f"Strata{by}, each with its own control arm: {', '.join(control['strata'])}."


def _effect(effect: Values, arm: Values) -> Iterator[str]:
    yield f"The treatment is assumed to {phrases.mechanism(effect)}."
    if not phrases.has_effect(effect):
        return
    if effect.get("measure") == "median_difference":
        edges, kind = (float(effect["lower"]), float(effect["upper"])), "coefficient"
        if effect["parameter"] in ("stay", "odds"):
            edges, kind = (math.exp(edges[0]), math.exp(edges[1])), f"{effect['parameter']} ratio"
        yield (
            f"Every {kind} from {edges[0]:.3g} to {edges[1]:.3g} gives {phrases.target_effect(effect)}, "
            "and the midpoint is used."
        )
    yield f"This gives {phrases.differences(effect)}."
    yield f"Treated arm: {phrases.spread(arm)}."


def _trial(values: Values) -> Iterator[tuple[str, list[str]]]:
    trial, design = values["trial"], values["design"]
    yield "Test", [f"{capital(design['test'])}. Target {design['power']} {level(trial['power'])}."]
    if design["margin"]:
        yield "Margin", [f"Non-inferiority, with a margin of {design['margin']}."]
    yield design["randomised"], [f"Allocation {design['allocation']}."]
    yield from ((topic, [sentence]) for topic, sentence in phrases.options(values).items())
    yield "Simulation", [f"{trial['trials']:,} trials for each size and hypothesis, seed {trial['seed']}."]


def _analysis(analysis: Values) -> Iterator[str]:
    yield f"Controls have {analysis['arm']} = {analysis['control']}, and the other patients are treated."
    sides = (
        "two-sided"
        if analysis["alternative"] == "two-sided"
        else f"one-sided{direction(analysis['alternative'])}"
    )
    yield f"Tests are {sides}; intervals two-sided at {level(analysis['level'])}."
    if "margin" in analysis:
        yield f"The non-inferiority margin is {analysis['margin']:g}."
    if "strata" in analysis:
        yield f"The van Elteren test is stratified by {analysis['strata']}."
    if "cluster" in analysis:
        periods = f", in each {analysis['period']}" if "period" in analysis else ""
        yield f"The units of analysis are the means of each {analysis['cluster']}{periods}."
    if "adjust" in analysis:
        yield f"The tests are adjusted for {analysis['adjust']}."
    if analysis["death_worst"]:
        yield "Death is ranked below a survivor's 0 days."

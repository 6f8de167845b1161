"""The answer, in at most four sentences: the size, its range, what moves it most, and the pilot's part."""

import math
from collections.abc import Iterator

import numpy as np

from dahjax.report import phrases
from dahjax.report.phrases import Tables, Values, patients, percent, records
from dahjax.words import level

_TOPICS = {
    "band": "that a median moves only in whole days",
    "source": "how the treatment works",
    "pilot": "the choice of a model",
    "family": "the shape assumed for the stays",
    "summaries": "what the summaries leave open",
}
# Within this share of the size, a reading differs by little more than Monte Carlo error.
_ALIKE = 0.05


def answer_lines(values: Values, tables: Tables) -> list[str]:
    """As much as the steps so far have found."""
    if "power" not in tables:
        return []
    spread = [size_range(values, tables), _greatest_mover(tables), _pilot(values, tables)]
    return [_headline(values, tables), *filter(None, spread)]


def _headline(values: Values, tables: Tables) -> str:
    design, size, planned = values["design"], values.get("sample_size"), values.get("planned")
    allowing = f", allowing for {design['allowing']}" * bool(design["allowing"])
    goal = f"{level(values['trial']['power'])} {design['power']} {phrases.aim(values)}{allowing}"
    if planned and values.get("effect", {}).get("detectable"):
        how = f"from a treatment that is assumed to {phrases.plain_mechanism(values['effect'])}"
        return f"The planned {planned['n']:,} patients ({planned['split']}) have {goal}, {how}."
    if size is None:
        best = planned or tables["power"].nlargest(1, "power").iloc[0]
        reached = f"{patients(best['n'])} patients give {percent(best['power'])}"
        return f"No size was found that gives {goal}: {reached}."
    short = f"; the planned {planned['n']:,} give {percent(planned['power'])}" if planned else ""
    return f"{design['verb']} {size['n']:,} patients ({size['split']}) for {goal}{short}."


def _readings(tables: Tables) -> list[Values]:
    """The planned one first. One that has a treated arm but no size needs more than any trial has."""
    rows = records(tables["sensitivity"].astype({"n": float})) if "sensitivity" in tables else []
    return [
        row | {"n": math.inf if math.isnan(row["n"]) else row["n"]}
        for row in rows
        if not math.isnan(row["mean_difference"])
    ]


def size_range(values: Values, tables: Tables) -> str:
    if len(rows := _readings(tables)) < 2:
        return ""
    sizes, powers = [row["n"] for row in rows], [row["power"] for row in rows]
    upper = (
        f"to {patients(max(sizes))} patients" if math.isfinite(max(sizes)) else "patients up, with no limit"
    )
    least, most = percent(np.nanmin(powers), 0), percent(np.nanmax(powers), 0)
    power = least if least == most else f"from {least} to {most}"
    return (
        f"Other readings of the same effect and evidence need from {patients(min(sizes))} {upper}, and give "
        f"{values['sensitivity']['n']:,} patients {power} power{phrases.unresized(values)}."
    )


def _greatest_mover(tables: Tables) -> str:
    if len(rows := _readings(tables)) < 2:
        return ""

    def change(row: Values) -> float:
        return abs(row["n"] / rows[0]["n"] - 1)

    if change(most := max(rows[1:], key=change)) < _ALIKE:
        return f"None of them moves the size by as much as {level(_ALIKE)}."
    assumption = phrases.small(phrases.without_codes(most["assumption"]))
    case = f"{'if' if most['group'] == 'source' else 'using'} {assumption}"
    needs = f"the trial needs {patients(most['n'])}" if math.isfinite(most["n"]) else "no size is enough"
    return f"What moves the size most is {_TOPICS[most['group']]}: {case}, {needs}."


def _pilot(values: Values, tables: Tables) -> str:
    """A model that does not fit matters more than the sampling error of its parameters."""
    if values.get("checks", {}).get("poor"):
        better = values.get("better_family", {})
        if not better.get("n"):
            own = [row["n"] for row in _readings(tables) if row["group"] == "pilot" and row["n"] < math.inf]
            instead = f": the pilot's own patients, with no model, need {patients(own[0])}" if own else ""
            return f"The model fits the pilot poorly, so do not rely on its size{instead}."
        stays = f"{phrases.family_words(better['family'])} stays fit much better"
        return f"The model fits the pilot poorly: {stays}, and need {better['n']:,} patients."
    if not (rows := list(bootstrap_rows(tables))):
        return ""
    lower, upper = min(row["lower"] for row in rows), max(row["upper"] for row in rows)
    sure = level(values["uncertainty"]["level"])
    return (
        f"Chance in the pilot alone could put the size at {interval(lower, upper)} ({sure} bootstrap limits)."
    )


def bootstrap_rows(tables: Tables) -> Iterator[Values]:
    rows = records(tables["uncertainty"]) if "uncertainty" in tables else []
    return (row for row in rows if not math.isnan(row["lower"] + row["upper"]))


def interval(lower: float, upper: float) -> str:
    return f"{patients(lower)} or more" if math.isinf(upper) else f"{patients(lower)} to {patients(upper)}"

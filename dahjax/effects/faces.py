"""An effect on every scale and in plain words, with what its reader must be told."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dahjax.controls.observed import Observed
from dahjax.effects.changes import PARTS, Coefficients, Responses
from dahjax.effects.kinds import has_parts
from dahjax.effects.lever import WORDS, Lever, words
from dahjax.effects.odds import common_odds_ratio
from dahjax.effects.search import NO_EFFECT, measured, median_of

_NEAR_THE_MOST = 0.8
_NOTABLE_SHARE = 0.01
_LABELS = {
    "mean_difference": "Mean days",
    "median_difference": "Median days",
    "win_probability": "Win probability",
    "odds_ratio": "Odds ratio",
    "mortality": "Mortality",
    "mean_stay": "Survivors' mean stay",
    "readmission_rate": "Survivors readmitted",
}


def faces_of(responses: Responses, coefficients: Coefficients) -> pd.DataFrame:
    courses = responses.course({}), responses.course(coefficients)
    pmfs = [course.cells.sum(0) for course in courses]
    by_arm = {
        "mean_difference": [pmf @ np.arange(pmf.size) for pmf in pmfs],
        "median_difference": [median_of(pmf) for pmf in pmfs],
        "mortality": [
            course.cells[0].sum() if "mortality" in responses.parts else np.nan for course in courses
        ],
        "mean_stay": [course.among_survivors(course.stay) for course in courses],
        "readmission_rate": [course.among_survivors(course.readmitted) for course in courses],
    }
    rows = {name: [*pair, pair[1] - pair[0]] for name, pair in by_arm.items() if not np.isnan(pair).any()}
    rows["win_probability"] = [np.nan, np.nan, measured("win_probability", *pmfs)]
    rows["odds_ratio"] = [np.nan, np.nan, common_odds_ratio(*pmfs)]
    names = [name for name in _LABELS if name in rows]
    return pd.DataFrame([rows[name] for name in names], names, ["control", "treated", "effect"], float)


def shown(faces: pd.DataFrame) -> pd.DataFrame:
    return (faces.round(9) + 0).rename(index=_LABELS).reset_index(names="")


def _percent(share: float) -> str:
    return f"{round(100 * share, 4):.3g}%" if share < 9.99 else f"{share:,.0%}"


def description_of(responses: Responses, coefficients: Coefficients) -> str:
    def phrase(name: str, coefficient: float) -> str:
        if name == "stay":
            days = "stays" if has_parts(responses.control) else "days away from home"
            change = math.expm1(coefficient)
            return (
                f"{days} beyond the minimum {_percent(abs(change))} {'shorter' if change < 0 else 'longer'}"
            )
        if name == "odds":
            among = " among survivors" * ("mortality" in coefficients)
            return f"an odds ratio of {math.exp(coefficient):.4g} for more days at home{among}"
        if name not in PARTS:
            return f"a coefficient of {coefficient:.4g} on {name}"
        if name == "mortality":
            before, after = responses.mortality(0), responses.shifted(coefficients).mortality(coefficient)
            return f"mortality of {_percent(after)} in place of {_percent(before)}"
        before, after = (c.among_survivors(c.readmitted) for c in map(responses.course, ({}, coefficients)))
        return f"{_percent(after)} of survivors readmitted in place of {_percent(before)}"

    names = sorted(coefficients, key=lambda name: PARTS.index(name) if name in PARTS else -1)
    return (
        ", and ".join(phrase(name, coefficients[name]) for name in names if coefficients[name]) or "no change"
    )


def _cut_at_the_window(responses: Responses) -> float:
    """The share of observed patients whose stay fills the window, if no stay is recorded beyond it."""
    filled = 0.0
    for arm, share in zip(responses._arms, responses._shares, strict=True):
        if (
            not isinstance(arm, Observed)
            or (stays := arm._outcomes.floor + arm._outcomes.extra).max() > arm.window
        ):
            return 0.0
        filled += share * arm._shares()[stays == arm.window].sum()
    return filled


def cautions(lever: Lever, measure: str, target: float, coefficient: float) -> Iterator[str]:
    if lever.coefficients(coefficient).get("stay") and not has_parts(lever.responses.control):
        yield (
            "The control arm has total days only, so the effect on the stay acts on all of a survivor's days "
            "away from home, readmissions included."
        )
    shorter = lever.coefficients(coefficient).get("stay", 0) < 0
    if shorter and (cut := _cut_at_the_window(lever.responses)) >= _NOTABLE_SHARE:
        yield (
            f"{_percent(cut)} of the patients are away for the whole window, and the data do not say how "
            "much longer. Their stays are shortened from the window's end, which overstates the days that "
            "they gain. Give the whole stays, or fit a model, which allows for the cut."
        )
    if measure not in NO_EFFECT or not coefficient:
        return
    # A median's steps are too coarse to say how much is left, so it is judged by the mean.
    scale = "mean_difference" if measure == "median_difference" else measure
    start, reached = lever.values(scale, np.array([0, coefficient]))
    most = lever.reach(scale, [int(np.sign(coefficient))])[int(reached > start)]
    name = WORDS.get(lever.parameter, lever.parameter)
    name = name[0].lower() + name[1:]
    if most != start and (share := (reached - start) / (most - start)) > _NEAR_THE_MOST:
        yield (
            f"The target takes {min(share, 1):.0%} of the most that {name} can give, which is a "
            f"{words(scale)} of {most:.3g}. So large an effect may not be plausible. Consider a smaller "
            "target, or let another part give some of it."
        )
    if lever.given and (reached - start) * (start - NO_EFFECT[scale]) < 0 <= (target - NO_EFFECT[measure]) * (
        start - NO_EFFECT[scale]
    ):
        yield (
            f"What is given goes past the target by itself, with a {words(scale)} of {start:.3g}, so "
            f"{name} is made to work against it. Check the target and what is given."
        )

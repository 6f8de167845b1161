"""A design in the words of a protocol."""

from typing import TYPE_CHECKING, cast

from dahjax.analysis.registry import TESTS
from dahjax.words import days, joined, level

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design

TEST_NAMES = {
    "mann_whitney": "Mann–Whitney test",
    "welch": "Welch t test",
    "brunner_munzel": "Brunner–Munzel test",
    "proportional_odds": "proportional-odds test",
    "median": "test of medians",
    "van_elteren": "stratified van Elteren test",
    "parts": "joint test of death, stay and care",
    "mean_ratio": "test of the ratio of means",
}


def direction(alternative: str) -> str:
    return {"greater": " for more days", "less": " for fewer days"}.get(alternative, "")


def margin_phrase(test: str, margin: float, alternative: str) -> str:
    measure = str(TESTS[test].measure)
    if measure == "mean_difference":
        return f"{days(margin)} in the mean"
    # Where fewer days are better, the ratio that would be too poor is above 1.
    margin = float(f"{1 / margin:.4g}") if alternative == "less" else margin
    return f"{margin:g} on the {measure.replace('mean_ratio', 'ratio of means').replace('_', ' ')}"


def _allocation(ratios: tuple[float, ...]) -> str:
    if set(ratios) == {1}:
        return ":".join("1" * (len(ratios) + 1))
    scale = min(1, *ratios)
    order = "treated to control" if len(ratios) == 1 else "each treatment to control"
    return f"{':'.join(f'{ratio / scale:.3g}' for ratio in (*ratios, 1))} ({order})"


def phrases_of(design: "Design") -> dict[str, str]:
    settings, margin = design.test.settings, design.keywords.get("margin")
    words = {
        "verb": "Enrol",
        "power": "power",
        "type1_error": "type I error" if margin is None else "type I error at the margin",
        "randomised": "Patients",
        "allocation": _allocation(design.ratios),
        "analysis": TEST_NAMES.get(design.test.name, f"test {design.test.name}"),
        "level": f" at the {level(design.alpha)} level",
        "margin": ""
        if margin is None
        else margin_phrase(design.test.name, cast(float, margin), settings.alternative),
        "adapting": "",
    }
    allowances = []
    for option in design.options:
        words |= option._words(design)
        allowances.append(words.pop("allowing", ""))
    sides = "two-sided" if design.two_sided else "one-sided"
    test = f"a {sides} {words.pop('analysis')}{direction(settings.alternative)}{words.pop('level')}"
    test += ", with death ranked below a survivor's 0 days" * settings.death_worst
    return words | {"test": test, "allowing": joined(list(filter(None, allowances)))}


def split_of(design: "Design", n: int, brief: bool) -> str:
    for split in filter(None, (option._split(design, n) for option in design.options)):
        return split
    control, *treated = design.arm_sizes(n).tolist()
    if brief and set(treated) == {control}:
        return f"{control:,} per arm"
    return f"{control:,} control, {joined([f'{each:,}' for each in treated])} treated"

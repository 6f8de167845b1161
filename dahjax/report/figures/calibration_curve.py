"""An effect against the coefficient that gives it."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dahjax.effects.effect import Effect
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import (
    Labelled,
    Style,
    add_legend,
    describe,
    labelled,
    panel_title,
    small_multiples,
    ticks,
)

MEASURE_LABELS = {
    "median_difference": "Median difference (days)",
    "mean_difference": "Mean difference (days)",
    "win_probability": "Win probability",
}
_SCALES = {
    "stay": "Log of the stay ratio",
    "odds": "Log of the odds ratio",
    "mortality": "Log odds ratio of death",
    "readmission": "Log odds ratio of readmission",
}
_POINTS = 40


def plot_calibration(effect: Labelled[Effect]) -> Figure:
    """The effect of each coefficient, the band that gives a median difference, and the value chosen.

    A dict of effects gives a panel for each label.
    """
    effects = labelled("effect", effect, Effect, "the result of calibrate")
    several = len(effects) > 1
    layout: Style = {"gaps": (0.5, 1.0), "top": 0.45} if several else {}
    figure, panels, columns = small_multiples(len(effects), 1.4 if several else 2.3, **layout)
    mixed = len({each.measure for each in effects.values()}) > 1
    entries: dict[str, Artist] = {}
    for index, (axes, (label, each)) in enumerate(zip(panels, effects.items(), strict=True)):
        entries |= _draw(axes, each, several)
        x, y = _SCALES.get(each.parameter, f"Coefficient on {each.parameter}"), MEASURE_LABELS[_measure(each)]
        describe(axes, x, y if index % columns == 0 or mixed else "", panel_title(label, columns))
    add_legend(figure, [(artist, label) for label, artist in entries.items()])
    return figure


def _measure(effect: Effect) -> str:
    return effect.measure if effect.calibrated else "mean_difference"


def _curve(effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """Each point costs a whole distribution, so there are few, with a pair astride each edge of a band."""
    edges = np.array([edge for edge in (effect.lower, effect.upper) if np.isfinite(edge)])
    low, high = edges.min(initial=0), edges.max(initial=0)
    margin = 0.3 * (high - low) or 1.0
    astride = np.add.outer(edges, [-1e-3 * margin, 1e-3 * margin]).ravel()
    x = np.union1d(np.linspace(low - margin, high + margin, _POINTS), astride)
    return x, effect._lever().values(_measure(effect), x)


def _draw(axes: Axes, effect: Effect, several: bool) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    (x, y), stepped = _curve(effect), effect.measure == "median_difference"
    target = effect.target if effect.calibrated else effect.faces["effect"]["mean_difference"]
    axes.axhline(target, color=canvas.GREY, linestyle=":", linewidth=1)
    axes.plot(x, y, color=canvas.BLUE, linewidth=1.5, drawstyle="steps-mid" if stepped else "default")
    if effect.lower < effect.upper:
        edges = np.clip([effect.lower, effect.upper], x[0], x[-1])
        label = "Coefficients that give the target"
        label += "" if several else f": {_number(effect.lower)} to {_number(effect.upper)}"
        entries[label] = axes.axvspan(*edges, color=canvas.YELLOW, alpha=0.5, linewidth=0, zorder=0)
    label = "Coefficient used" + ("" if several else f": {_number(effect.coefficient)}")
    star = axes.plot(effect.coefficient, target, "*", color=canvas.VERMILION, ms=13, mec="white", mew=0.5)
    axes.set_xlim(x[0], x[-1])
    axes.set_ymargin(0.1)
    ticks(axes.xaxis, 4 if several else 8)
    ticks(axes.yaxis, 6, whole=stepped)
    return entries | {label: star[0]}


def _number(value: float) -> str:
    return f"{value:.3g}".replace("-", "−")

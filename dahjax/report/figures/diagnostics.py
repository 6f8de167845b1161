"""The model checks: worm plots, Q–Q panels and discrepancy bars."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dahjax.checks.comparison import MODEL_NAMES, Comparison, stay_label
from dahjax.checks.qq import QQCheck
from dahjax.checks.residuals import checked_fit, residuals, worm_band, worms
from dahjax.fitting.fitted_model import Fit
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import (
    Labelled,
    Style,
    add_legend,
    describe,
    labelled,
    panel_title,
    panels,
    plain,
    require_kind,
    small_multiples,
    ticks,
)
from dahjax.report.figures.shapes import day_limits, rectangles
from dahjax.words import capital

_PART_TITLES = {
    "death": "Death",
    "protocol": "Protocol stay",
    "extension": "Initial stay",
    "care": "Later care",
    "home": "Days at home",
    "away": "Days away",
}
_IDENTITY = "Perfect fit"
_WORM_POINTS = 80
_MOST_WORMS = 20
_WITH_STAY = {"color": canvas.BLUE, "linestyle": "-"}
_WITHOUT_STAY = {"color": canvas.ORANGE, "linestyle": "--"}


def plot_worms(fit: Fit, *, repeats: int = 10, seed: int = 0) -> Figure:
    """For each part, the ordered residuals less their normal quantiles, with a pointwise 95% band.

    Grey lines are single randomisations, and dots their average. Under a good fit they lie flat in the band.
    """
    parts = checked_fit(fit).parts
    figure, drawn, columns = small_multiples(len(parts), 2.0, top=0.3, gaps=(0.45, 0.85))
    entries: dict[str, Artist] = {}
    for index, (axes, part) in enumerate(zip(drawn, parts, strict=True)):
        z, deviations = worms(residuals(fit, part, repeats=repeats, seed=seed))
        if len(z):
            entries = _worm(axes, z, deviations)
        title = f"{_PART_TITLES[part]} ({len(z):,} patients)"
        describe(axes, "Normal quantile", "" if index % columns else "Residual − normal quantile", title)
    add_legend(figure, [(artist, label) for label, artist in entries.items()])
    return figure


def _worm(axes: Axes, z: np.ndarray, deviations: np.ndarray) -> dict[str, Artist]:
    # Ranks evenly spaced in z keep the tails whole, and thin only where dots would overlap.
    shown = np.unique(np.searchsorted(z, np.linspace(z[0], z[-1], _WORM_POINTS)))
    single, average = deviations[shown, :_MOST_WORMS], deviations[shown].mean(axis=1)
    x, y = np.append(z[shown], np.nan), np.vstack([single, np.full(single.shape[1], np.nan)])
    (lines,) = axes.plot(np.tile(x, y.shape[1]), y.T.ravel(), color=canvas.SILVER, linewidth=0.6)
    (dots,) = axes.plot(z[shown], average, "o", color=canvas.INK, markersize=2.4, markeredgewidth=0)
    reach = z[-1] + 0.4
    grid = np.append(np.linspace(-reach, reach, 41), np.nan)
    edge = worm_band(grid, len(z))
    (band,) = axes.plot(np.tile(grid, 2), np.append(edge, -edge), "--", color=canvas.BLUE, linewidth=1)
    axes.axhline(0, color=canvas.INK, linestyle=":", linewidth=0.8)
    height = max(12 / np.sqrt(len(z)), 1.1 * np.abs(average).max())
    axes.set(xlim=(-reach, reach), ylim=(-height, height))
    ticks(axes.xaxis, 5, whole=True)
    ticks(axes.yaxis, 5)
    return {"One randomisation": lines, f"Average of {deviations.shape[1]}": dots, "Pointwise 95% band": band}


def plot_qq(check: Labelled[QQCheck] | Comparison) -> Figure:
    """A model's quantiles of DAH against the pilot's, in their 95% envelope.

    A comparison gives a panel a model, with and without the minimum stay; a dict gives a panel a label.
    """
    groups: dict[object, list[tuple[QQCheck, dict[str, str], str]]] = {}
    if isinstance(check, Comparison):
        for model, rows in _by_model(check).items():
            checks = [(check.checks[model, stay], stay) for stay in rows if (model, stay) in check.checks]
            groups[MODEL_NAMES[model]] = [(each, *_stay_style(check, stay)) for each, stay in checks]
    else:
        given = labelled("check", check, QQCheck, "the result of qq_check or compare")
        groups = {label: [(each, _WITH_STAY, "Model")] for label, each in given.items()}
    layout: Style = {"top": 0.45, "gaps": (0.35, 0.55 if isinstance(check, Comparison) else 0.7)}
    if len(groups) == 1:
        layout = {"left": 2.0, "right": 2.0, "top": 0.15 if "" in groups else 0.3}
    height = {1: 3.0, 2: 2.7, 4: 2.7}.get(len(groups), 1.8)
    figure, drawn, columns = small_multiples(len(groups), height, **layout)
    entries: Style = {}
    for index, (axes, (label, curves)) in enumerate(zip(drawn, groups.items(), strict=True)):
        entries |= _qq_panel(axes, curves)
        x = "Pilot's DAH quantile (days)" if index + columns >= len(groups) else ""
        describe(
            axes, x, "" if index % columns else "Model's DAH quantile (days)", panel_title(label, columns)
        )
    ordered = sorted(entries, key=lambda label: label == _IDENTITY)
    add_legend(figure, [(entries[label], label) for label in ordered])
    return figure


def _qq_panel(axes: Axes, curves: list[tuple[QQCheck, Style, str]]) -> Style:
    if not curves:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "Failed", ha="center", va="center", **canvas.PLAIN)
        return {}
    entries: Style = {}
    for depth, (check, style, label) in enumerate(curves):
        x, y, lower, upper = check.table[["observed", "model", "lower", "upper"]].to_numpy().T
        outline = np.append(x, x[::-1]), np.append(lower, upper[::-1])
        (band,) = axes.fill(*outline, color=style["color"], alpha=0.22, linewidth=0)
        (line,) = axes.plot(x, y, linewidth=1.4, zorder=4 - depth, **style)
        entries[plain(f"{label}, 95% envelope")] = (band, line)
    window = curves[0][0].window
    (entries[_IDENTITY],) = axes.plot([0, window], [0, window], color=canvas.INK, linewidth=0.8)
    axes.set(xlim=day_limits(window), ylim=day_limits(window))
    ticks(axes.xaxis, 5, whole=True)
    ticks(axes.yaxis, 5, whole=True)
    return entries


def _by_model(comparison: Comparison) -> dict[str, dict[int | str, float]]:
    """Discrepancies by model, best model first, and by minimum stay, with none last. A failure is NaN."""
    found: dict[str, dict[int | str, float]] = {}
    for row in comparison.table.to_dict("records"):
        found.setdefault(row["model"], {})[row["min_stay"]] = row["discrepancy"]
    return {model: dict(sorted(rows.items(), key=lambda item: item[0] == 0)) for model, rows in found.items()}


def _stay_style(comparison: Comparison, stay: int | str) -> tuple[dict[str, str], str]:
    is_second = stay == 0 and comparison.table["min_stay"].nunique() > 1
    return _WITHOUT_STAY if is_second else _WITH_STAY, capital(stay_label(stay))


def plot_discrepancy(comparison: Comparison) -> Figure:
    """Bars of each model's integrated discrepancy, with and without the minimum stay. Smaller is better."""
    require_kind("comparison", comparison, Comparison, "the result of compare")
    models = _by_model(comparison)
    figure, (axes,) = panels([0.2 * len(comparison.table) + 0.9], left=2.15)
    longest = comparison.table["discrepancy"].fillna(0).max() or 1.0
    entries = {}
    for row, values in enumerate(models.values()):
        for place, (stay, value) in enumerate(values.items()):
            centre = row + 0.38 * (place - (len(values) - 1) / 2)
            style, label = _stay_style(comparison, stay)
            length, text = (0.0, "failed") if np.isnan(value) else (value, f"{value:,.1f}")
            entries[plain(label)] = rectangles(
                axes, 0, [length], centre - 0.17, centre + 0.17, style["color"]
            )
            axes.text(length + 0.01 * longest, centre, text, va="center_baseline", **canvas.PLAIN)
    axes.set(xlim=(0, 1.13 * longest), ylim=(len(models) - 0.45, -0.45))
    axes.set_yticks(range(len(models)), [MODEL_NAMES[model] for model in models], fontsize=canvas.FONT_SIZE)
    ticks(axes.xaxis)
    describe(axes, "Integrated discrepancy (days²); smaller is better")
    add_legend(figure, [(artist, label) for label, artist in entries.items()])
    return figure

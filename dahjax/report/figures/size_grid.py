"""A power grid as a heat map, with contours of the size needed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dahjax.distributions.tails import normal_quantile
from dahjax.errors import InputError
from dahjax.report.figures import canvas
from dahjax.report.figures.calibration_curve import MEASURE_LABELS
from dahjax.report.figures.canvas import (
    Style,
    add_legend,
    describe,
    panel_title,
    panels,
    plain,
    small_multiples,
)
from dahjax.report.figures.shapes import rectangles, round_sizes
from dahjax.trials.grid import sizes_needed

_MOST_PANELS = 12
_POWER_LEVELS = np.array([0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95])
_OFF_THE_GRID = {"below the grid": "#FFFFFF", "above the grid": canvas.SILVER, "no result": "#FBF6C8"}


class Scale(NamedTuple):
    """Bands of colour, split at `levels`. Lightness alone orders them."""

    levels: np.ndarray
    style: str

    @property
    def colours(self) -> list[str]:
        return [
            to_hex(colour) for colour in colormaps["Blues"](np.linspace(0.12, 0.62, len(self.levels) + 1))
        ]

    def text(self, value: float) -> str:
        return f"{round(100 * value, 1):g}%" if self.style == "%" else format(value, self.style)


def plot_size_grid(grid: pd.DataFrame, *, power: float = 0.9) -> Figure:
    """The size needed for `power` across a `power_grid`, as a heat map with contours.

    The first two things that vary besides `n` are the axes, and any others give a panel each. If only one
    varies, the map shows power against it and `n`, and the contour at `power` is the size needed.
    """
    sizes = sizes_needed(grid, power=power)
    effect = next((name for name in MEASURE_LABELS if name in sizes), "coefficient")
    crossed = [
        name for name in sizes.columns if name not in ("n", "clusters", "status", "coefficient", effect)
    ]
    varying = [name for name in (effect, *crossed) if name in sizes and sizes[name].nunique() > 1]
    if not varying:
        raise InputError("Nothing but n varies in this grid, so it has no map. Use plot_power.")
    if len(varying) == 1:
        return _power_map(grid, varying[0], power)

    x, y, *others = varying
    groups = list(sizes.groupby(others)) if others else [((), sizes)]
    if len(groups) > _MOST_PANELS:
        raise InputError(
            f"This grid needs {len(groups)} panels. Select rows that need at most {_MOST_PANELS}."
        )
    known = sizes["n"].dropna()
    scale = Scale(round_sizes(known.min(), known.max()) if len(known) else np.empty(0), ",.0f")
    layout: Style = {"right": 1.15, "top": 0.45 if others else 0.15, "gaps": (0.2, 0.95)}
    figure, drawn, columns = small_multiples(len(groups), 2.0 if others else 3.0, **layout)
    outside = {"below the grid": f"≤ {grid['n'].min():,}", "above the grid": f"> {grid['n'].max():,}"}
    for index, (axes, (values, rows)) in enumerate(zip(drawn, groups, strict=True)):
        cells, status = (_cells(rows, x, y, name) for name in ("n", "status"))
        _heat(axes, cells, scale, status, outside, columns)
        title = ", ".join(f"{name} {value:g}" for name, value in zip(others, values, strict=True))
        y_label = "" if index % columns else _axis_label(y, grid)
        describe(axes, _axis_label(x, grid), y_label, panel_title(title, columns))
        axes.tick_params(labelleft=index % columns == 0)
    _colour_bar(figure, drawn[0], scale, f"Patients needed for {100 * power:.6g}% power")
    labels = {status: f"{text} patients" for status, text in outside.items()}
    shown = [status for status in _OFF_THE_GRID if sizes["status"].eq(status).any()]
    entries: list[tuple[Artist, str]] = [
        (_swatch(status), labels.get(status, "No result")) for status in shown
    ]
    if any(axes.collections for axes in drawn):
        entries.insert(0, (Line2D([], [], color=canvas.INK, linewidth=0.7), "Contour of equal size"))
    add_legend(figure, entries)
    return figure


def _power_map(grid: pd.DataFrame, x: str, power: float) -> Figure:
    cells, scale = _cells(grid, x, "n", "power"), Scale(_POWER_LEVELS, "%")
    figure, (axes,) = panels([3.2], right=1.15)
    status = cells.isna().map(lambda missing: "no result" if missing else "ok")
    _heat(axes, cells, scale, status, {}, 1, contours=False)
    entries: list[tuple[Artist, str]] = []
    # Power bends between the grid's sizes, and its probit hardly does.
    probits = normal_quantile(cells.to_numpy().clip(1e-6, 1 - 1e-6))
    if _contours(axes, probits, [float(normal_quantile(power))], colors=canvas.VERMILION, linewidths=2):
        line = Line2D([], [], color=canvas.VERMILION, linewidth=2)
        entries.append((line, f"Patients needed for {scale.text(power)} power"))
    if cells.isna().any(axis=None):
        entries.append((_swatch("no result"), "No result"))
    describe(axes, _axis_label(x, grid), canvas.SIZE_LABEL)
    _colour_bar(figure, axes, scale, "Power")
    add_legend(figure, entries)
    return figure


def _cells(rows: pd.DataFrame, x: str, y: str, name: str) -> pd.DataFrame:
    return rows.drop_duplicates([x, y]).pivot(index=y, columns=x, values=name)


def _axis_label(name: str, grid: pd.DataFrame) -> str:
    parameter = grid.attrs.get("parameter")
    known = MEASURE_LABELS | {
        "coefficient": f"Coefficient on {parameter}" if parameter else "Coefficient",
        "alpha": "Significance level",
        "clusters.size": "Patients in a cluster-period",
        "clusters.icc": "Intracluster correlation",
        "clusters.autocorrelation": "Cluster autocorrelation",
        "clusters.size_cv": "Coefficient of variation of cluster size",
    }
    return plain(known.get(name, f"Control arm's {name}"))


def _swatch(status: str) -> Patch:
    return Patch(facecolor=_OFF_THE_GRID[status], edgecolor=canvas.GREY, linewidth=0.5)


def _heat(
    axes: Axes,
    cells: pd.DataFrame,
    scale: Scale,
    status: pd.DataFrame,
    outside: dict[str, str],
    columns: int,
    contours: bool = True,
) -> None:
    """Cells are of one size however the grid is spaced. They hold their numbers where there is room."""
    values, states = cells.to_numpy(float), status.fillna("no result").to_numpy()
    colours = np.array(scale.colours)[np.searchsorted(scale.levels, values, side="right")]
    for state, colour in _OFF_THE_GRID.items():
        colours[states == state] = colour
    for colour in np.unique(colours):
        row, column = np.nonzero(colours == colour)
        rectangles(axes, column - 0.5, column + 0.5, row - 0.5, row + 0.5, colour)
    has_room = values.shape[1] * columns <= 9 and values.size <= 63
    if has_room:
        for (row, column), value in np.ndenumerate(values):
            text = outside.get(str(states[row, column]), "") if np.isnan(value) else scale.text(value)
            box = {"facecolor": colours[row, column], "linewidth": 0, "pad": 1}
            axes.text(column, row, text, ha="center", va="center", bbox=box, **canvas.PLAIN)
    if contours:
        levels = np.log(scale.levels)
        lines = _contours(axes, np.log(values), levels, colors=canvas.INK, linewidths=0.7)
        if lines and not has_room:
            lines.clabel(fmt=lambda level: scale.text(np.exp(level)), fontsize=8)
    axes.set(xlim=(-0.5, values.shape[1] - 0.5), ylim=(-0.5, values.shape[0] - 0.5))
    for axis, labels, most in ((axes.xaxis, cells.columns, 9 // columns + 1), (axes.yaxis, cells.index, 10)):
        places = range(0, len(labels), -(-len(labels) // most))
        style = ",.0f" if labels.name == "n" else ".4g"
        axis.set_ticks(
            places, [format(round(float(labels[at]), 12), style).replace("-", "−") for at in places]
        )


def _contours(axes: Axes, values: np.ndarray, levels: Iterable[float], **style: Any) -> QuadContourSet | None:
    known = values[np.isfinite(values)]
    crossed = [level for level in levels if known.size and known.min() < level < known.max()]
    if min(values.shape) < 2 or not crossed:
        return None
    return axes.contour(np.ma.masked_invalid(values), crossed, linestyles="solid", **style)


def _colour_bar(figure: Figure, beside: Axes, scale: Scale, label: str) -> None:
    box, bands = beside.get_position(), np.arange(len(scale.levels) + 1)
    bar = figure.add_axes((1 - 1.0 / canvas.WIDTH, box.y0, 0.16 / canvas.WIDTH, box.height))
    for band, colour in zip(bands, scale.colours, strict=True):
        rectangles(bar, 0, 1, [band], band + 1, colour)
    bar.set(xticks=[], ylim=(0, len(bands)), frame_on=False)
    bar.yaxis.tick_right()
    bar.tick_params(labelsize=canvas.FONT_SIZE - 1, color=canvas.GREY, labelcolor=canvas.INK, length=3)
    bar.set_yticks(bands[1:], [scale.text(level) for level in scale.levels])
    bar.text(5.4, 0.5, label, transform=bar.transAxes, rotation=90, ha="center", va="center", **canvas.PLAIN)

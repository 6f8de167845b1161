"""The size under each reading of an effect, as a forest plot."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from dahjax.errors import InputError
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import PLAIN, describe, panels, plain, require_kind
from dahjax.report.phrases import percent, records

_LEFT, _RIGHT, _ROW = 3.15, 1.3, 0.34  # inches
_LETTERS = 50
_MOST_ROWS = 40
_REMEDY = "the table of size_sensitivity"


def plot_sensitivity(table: pd.DataFrame) -> Figure:
    """A row for each assumption of `size_sensitivity`: its size, and the power of the planned size."""
    require_kind("table", table, pd.DataFrame, _REMEDY)
    if not {"group", "assumption", "n", "power", "mean_difference"} <= set(table) or table["n"].isna().all():
        raise InputError(f"The table lacks sizes by assumption. Give {_REMEDY}.")
    if len(table) > _MOST_ROWS:
        raise InputError(f"The table has {len(table):,} rows. Give at most {_MOST_ROWS}.")
    rows = records(table.astype({"n": float}))
    planned = table.attrs.get("n") or table["n"].dropna().iloc[0]
    figure, (axes,) = panels([_ROW * len(rows)], left=_LEFT, right=_RIGHT, top=0.4)
    _log_scale(axes, [planned, *table["n"].dropna()])
    axes.axvline(planned, color=canvas.INK, linestyle="--", linewidth=0.9)
    wide = canvas.WIDTH - _LEFT - _RIGHT

    def write(inches: float, row: float, text: str, **style: str) -> None:
        usual: canvas.Style = {
            "fontsize": canvas.FONT_SIZE - 0.5,
            "va": "center",
            "ha": "right",
            "linespacing": 1.1,
        }
        chosen: canvas.Style = {**PLAIN, **usual, **style}
        axes.text(inches / wide, row, text, transform=axes.get_yaxis_transform(), **chosen)

    write(wide + 0.6, -1.05, "Patients\nneeded", weight="bold")
    write(wide + 1.25, -1.05, f"Power\nof {planned:,}", weight="bold")
    for index, row in enumerate(rows):
        weight, sized = "bold" if row["group"] == "planned" else "normal", not np.isnan(row["n"])
        label = textwrap.fill(plain(row["assumption"], 2 * _LETTERS), _LETTERS)
        write(0.05 - _LEFT, index, label, ha="left", weight=weight, color=canvas.INK if sized else canvas.DIM)
        if index and row["group"] != rows[index - 1]["group"]:
            ends = (0.05 - _LEFT) / wide, 1 + 1.25 / wide
            axes.axhline(index - 0.5, *ends, color=canvas.PALE, linewidth=0.6, clip_on=False)
        if sized:
            colour = (
                canvas.INK
                if row["group"] == "planned"
                else canvas.VERMILION
                if row["n"] > planned
                else canvas.BLUE
            )
            axes.plot(
                [planned, row["n"]], [index, index], "o-", color=colour, markevery=[1], ms=6, linewidth=1.3
            )
            write(wide + 0.6, index, f"{row['n']:,.0f}", weight=weight)
        else:
            why = "does not apply" if np.isnan(row["mean_difference"]) else "none is enough"
            write(wide + 0.6, index, why, color=canvas.DIM, style="italic")
        if not np.isnan(row["power"]):
            write(wide + 1.25, index, percent(row["power"], 0), weight=weight)
    axes.set(ylim=(len(rows) - 0.5, -0.5), yticks=[])
    axes.spines["left"].set_visible(False)
    describe(axes, "Patients needed, on a log scale")
    return figure


def _log_scale(axes: Axes, sizes: list[float]) -> None:
    room = 1.1 * (max(sizes) / min(sizes)) ** 0.06
    low, high = min(sizes) / room, max(sizes) * room
    axes.set(xscale="log", xlim=(low, high))
    for steps in ([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8], [1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        marks = [mark for mark in np.outer(10.0 ** np.arange(10), steps).ravel() if low <= mark <= high]
        if len(marks) <= 5:
            break
    axes.xaxis.set_major_locator(FixedLocator(marks[:: -(-len(marks) // 5) or 1]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))

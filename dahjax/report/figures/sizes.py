"""Sizes that are not one number: over bootstrap pilots, and in a trial with interim looks."""

import math

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import add_legend, describe, panels, require_kind, ticks
from dahjax.report.figures.shapes import rectangles, round_sizes
from dahjax.trials.interim_summary import InterimSummary
from dahjax.uncertainty.size_interval import SizeUncertainty

_RULES = {"fixed": "Coefficient held fixed", "recalibrated": "Effect recalibrated"}
_HYPOTHESES = {"alternative": "With the effect", "null": "Under the null"}
_BINS = 50


def plot_size_uncertainty(result: SizeUncertainty) -> Figure:
    """The size that each bootstrap pilot asks for, on a log scale, with a panel for each rule."""
    require_kind("result", result, SizeUncertainty, "the result of size_uncertainty")
    pooled = result.sizes[list(result.table["rule"])].to_numpy().ravel()
    pooled = np.append(pooled[np.isfinite(pooled)], [result.estimate, result.n])
    # A few pilots with almost no effect would squeeze all the others into one bar.
    lowest, highest = pooled.min() / 1.1, 1.1 * max(np.quantile(pooled, 0.99), result.estimate, result.n)
    ends = result.table["upper"]
    highest = max([highest, *(1.1 * ends[np.isfinite(ends)])])
    edges = np.geomspace(lowest, highest, _BINS + 1)
    figure, drawn = panels([1.3] * len(result.table), top=0.3, gaps=(0, 0.6))
    entries: dict[str, Artist] = {}
    for axes, row in zip(drawn, result.table.to_dict("records"), strict=True):
        sizes = result.sizes[row["rule"]]
        counts = np.histogram(sizes[sizes <= highest], edges)[0]
        rectangles(axes, edges[:-1], edges[1:], 0, counts, canvas.BLUE)
        if not np.isnan(row["lower"]):
            span = np.minimum([row["lower"], row["upper"]], highest)
            band = axes.axvspan(*span, color=canvas.SKY, alpha=0.25, linewidth=0, zorder=0)
            entries[f"{100 * result.level:.6g}% interval"] = band
        marks = {result.n: ("Planned", ":"), result.estimate: ("From the pilot itself", "--")}
        for size, (name, dash) in marks.items():
            entries[f"{name}: {size:,}"] = axes.axvline(size, color=canvas.INK, linestyle=dash, linewidth=1)
        axes.set(xscale="log", xlim=(lowest, highest), ylim=(0, 1.08 * max(counts.max(), 1)))
        axes.xaxis.set_minor_locator(NullLocator())
        places = round_sizes(lowest, highest)
        axes.set_xticks(places, [f"{place:,.0f}" for place in places])
        ticks(axes.yaxis, 4, whole=True)
        x = f"Patients needed for {100 * result.target:.6g}% power (log scale)" if axes is drawn[-1] else ""
        describe(
            axes, x, "Bootstrap pilots", _rule_title(row["rule"], row["lower"], row["upper"], sizes, highest)
        )
    add_legend(figure, [(artist, label) for label, artist in entries.items()])
    return figure


def _rule_title(rule: str, lower: float, upper: float, sizes: pd.Series, highest: float) -> str:
    ends = [f"{end:,.0f}" if np.isfinite(end) else "unbounded" for end in (lower, upper)]
    interval = "" if np.isnan(lower) else f": {ends[0]} to {ends[1]} patients"
    counts = {"beyond the axis": (sizes > highest).sum(), "with no size": sizes.isna().sum()}
    hidden = ", ".join(f"{count:,} {why}" for why, count in counts.items() if count)
    return f"{_RULES[rule]}{interval}" + f" (pilots: {hidden})" * bool(hidden)


def plot_interim(summary: InterimSummary) -> Figure:
    """The size at which trials end, with the effect and under the null, and why they stop there."""
    require_kind("summary", summary, InterimSummary, "the result of interim_summary")
    figure, drawn = panels([2.2], [1, 1], top=0.3)
    expected = {"alternative": summary.expected_n, "null": summary.expected_n_null}
    is_sequential = summary.looks["n"].notna().all()
    entries: dict[str, Artist] = {}
    for axes, (hypothesis, name) in zip(drawn, _HYPOTHESES.items(), strict=True):
        entries |= (_stops if is_sequential else _final_sizes)(axes, summary, hypothesis)
        ticks(axes.yaxis, 5, "%")
        title = f"{name}: {expected[hypothesis]:,.0f} patients on average"
        describe(axes, "Patients when the trial ends", "Share of trials" * (axes is drawn[0]), title)
    top = max(axes.get_ylim()[1] for axes in drawn)
    for axes in drawn:
        axes.set_ylim(0, top)
    add_legend(figure, [(artist, label) for label, artist in entries.items()])
    return figure


def _stops(axes: Axes, summary: InterimSummary, hypothesis: str) -> dict[str, Artist]:
    looks, places = summary.looks, np.arange(len(summary.looks))
    efficacy, futility = (
        looks[f"{hypothesis}_{why}"].fillna(0).to_numpy() for why in ("efficacy", "futility")
    )
    undecided = (places == places[-1]) * max(1 - efficacy.sum() - futility.sum(), 0)
    endings = [
        ("Null rejected", efficacy, canvas.BLUE),
        ("Not rejected at the end", undecided, canvas.SILVER),
    ]
    if looks["futility_z"].notna().any():
        endings.insert(1, ("Stopped for futility", futility, canvas.ORANGE))
    entries, base = {}, np.zeros(len(places))
    for label, shares, colour in endings:
        entries[label] = rectangles(axes, places - 0.35, places + 0.35, base, base + shares, colour)
        base = base + shares
    if len(places) <= 6:
        for place, share in enumerate(base):
            axes.text(place, share + 0.015, f"{share:.1%}", ha="center", va="bottom", **canvas.PLAIN)
    # With accrual, a trial that stops has enrolled more patients than its look analyses.
    sizes = looks["enrolled" if "enrolled" in looks else "n"].to_numpy()
    shown = places[(places[-1] - places) % math.ceil(len(places) / 6) == 0]
    axes.set_xticks(shown, [f"{size:,.0f}" for size in sizes[shown]])
    axes.set(xlim=(-0.6, len(places) - 0.4), ylim=(0, base.max() + 0.1))
    return entries


def _final_sizes(axes: Axes, summary: InterimSummary, hypothesis: str) -> dict[str, Artist]:
    table = summary.final_sizes.fillna(0)
    sizes, reached = table["n"].to_numpy(), table["n"][table["null"] + table["alternative"] > 0]
    lowest, highest = min([summary.n, *reached]), max([summary.n, *reached])
    # A whole number of the design's own steps to a bar, or bars would hold unequal numbers of sizes.
    step = np.median(np.diff(sizes)) if len(sizes) > 1 else 1
    width = step * max(np.ceil((highest - lowest) / step / 25), 1)
    # The smallest size has a bar to itself, since many trials stay at it.
    shares = table[hypothesis].groupby(np.ceil((sizes - lowest) / width)).sum()
    left = lowest + width * (shares.index.to_numpy() - 1)
    rectangles(axes, left + 0.05 * width, left + 0.95 * width, 0, shares.to_numpy(), canvas.BLUE)
    planned = axes.axvline(summary.n, color=canvas.INK, linestyle="--", linewidth=1)
    axes.set(xlim=(lowest - 1.5 * width, highest + 1.5 * width), ylim=(0, 1.08 * shares.max() or 1))
    ticks(axes.xaxis, 5, whole=True)
    return {f"Planned size: {summary.n:,}": planned}

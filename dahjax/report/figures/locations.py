"""Where each patient was on each day of the window."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dahjax.data.components import ENDED_EARLY
from dahjax.data.episodes.derive import Derived, derived_with
from dahjax.data.files.readers import Source
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import add_legend, describe, panels, ticks
from dahjax.report.figures.days import CARE_COLOUR, DEATH_COLOUR, STAY_COLOUR, dah_bars
from dahjax.report.figures.shapes import day_limits, rectangles

_MOST_ROWS = 500
_HOME_COLOUR = "#F1F1F1"


def plot_locations(episodes: Source, patients: Source, *, window: int, **options: Any) -> Figure:
    """A row a patient and a colour for each day's location, above the bars of DAH.

    It takes the arguments of `derive`. Patients are ordered by their initial stay. Of more than 500, an
    evenly spaced 500 are drawn, and the bars count them all.
    """
    derived = derived_with("plot_locations", episodes, patients, window, options)
    order = _by_initial_stay(derived)
    shown = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_ROWS)).round().astype(int)]
    step = len(order) / len(shown)
    bottom = np.full(len(derived.ids), np.nan)
    bottom[shown] = 0.5 + step * np.arange(len(shown))

    figure, (chart, bars) = panels([4.0, 1.3], gaps=(0, 0.65))
    rectangles(chart, [0], window, 0.5, len(order) + 0.5, _HOME_COLOUR)
    home = Patch(facecolor=_HOME_COLOUR, edgecolor=canvas.GREY, linewidth=0.5)
    entries: list[tuple[Artist, str]] = [(home, "At home")]
    for label, colour, patient, start, stop in _spans(derived, window):
        drawn = np.isfinite(bottom[patient]) & (start < stop)
        if drawn.any():
            base = bottom[patient[drawn]]
            entries.append((rectangles(chart, start[drawn], stop[drawn], base, base + step, colour), label))
    chart.set(xlim=day_limits(window), ylim=(0.5, len(order) + 0.5))
    thinned = f" ({len(shown)} of {len(order):,} drawn)" * (len(shown) < len(order))
    describe(chart, "Days of follow-up", f"Patients, by initial stay{thinned}")

    scored = derived.table.dropna(subset="dah").astype({"dah": int, "died": int})
    dah_bars(bars, scored, window)
    bars.set(xlim=day_limits(window), ylim=(0, 1.05 * np.bincount(scored["dah"]).max(initial=1)))
    describe(bars, f"Days alive and at home, of {window}", "Patients")
    for axes, count in ((chart, 6), (bars, 4)):
        ticks(axes.xaxis, 10, whole=True)
        ticks(axes.yaxis, count, whole=True)
    add_legend(figure, entries)
    return figure


def _by_initial_stay(derived: Derived) -> np.ndarray:
    initial, care = derived.stays.days(len(derived.ids))
    order = np.lexsort((care, initial))
    return order[derived.ids.isin(derived.table["id"]).to_numpy()[order]]


def _spans(derived: Derived, window: int) -> list[tuple[str, str, np.ndarray, np.ndarray, np.ndarray]]:
    """For each location but home: its label and colour, and the patient, start and stop of each span."""
    stays, line, table = derived.stays, derived.timeline, derived.table
    everyone, end = np.arange(len(derived.ids)), np.full(len(derived.ids), window)
    lost = derived.ids.isin(table["id"][table[ENDED_EARLY] == 1] if ENDED_EARLY in table else []).to_numpy()
    first = stays.start == 0
    # A death on the last day scores 0, so it is given a width.
    death = np.where(line.death <= window, np.minimum(line.death, window - 0.5), window)
    return [
        ("Initial stay", STAY_COLOUR, stays.patient[first], stays.start[first], stays.stop[first]),
        ("Later care", CARE_COLOUR, stays.patient[~first], stays.start[~first], stays.stop[~first]),
        ("Not followed up", canvas.PURPLE, everyone[lost], line.last_contact[lost], end[lost]),
        ("Dead", DEATH_COLOUR, everyone, death, end),
    ]

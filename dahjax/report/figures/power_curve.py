"""Power and type I error against the size of the trial."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dahjax.distributions.tails import normal_quantile
from dahjax.errors import InputError
from dahjax.limits import MAX_PATIENTS, MAX_TRIALS, number_between, whole_number
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import (
    SIZE_LABEL,
    Labelled,
    add_legend,
    describe,
    labelled,
    panels,
    plain,
    ticks,
)
from dahjax.trials.sample_size import SampleSize

_Z = float(normal_quantile(0.975))
_MOST_MARKERS = 40
_RISEN = 0.99
_REMEDY = "a table from power or the result of sample_size"


def plot_power(
    table: Labelled[pd.DataFrame | SampleSize],
    *,
    power: float | None = None,
    n: int | None = None,
    alpha: float | None = None,
    trials: int | None = None,
) -> Figure:
    """Power above, and type I error below in its pointwise 95% Monte Carlo tolerance band.

    Args:
        table: A table from `power` or `compare_tests`, the result of `sample_size`, or a dict of these.
        power: A target to mark.
        n: A total size to mark.
        alpha: The nominal size, for a table that no longer records it, such as one read from a file.
        trials: The number of simulated trials, likewise.
    """
    given: dict[object, pd.DataFrame | SampleSize] = labelled(
        "table", table, (pd.DataFrame, SampleSize), _REMEDY
    )
    sizes = [each for each in given.values() if isinstance(each, SampleSize)]
    if power is None and len({size.target for size in sizes}) == 1:
        power = sizes[0].target
    if n is None and len(sizes) == len(given) == 1:
        n = sizes[0].n
    curves = _curves(given)
    alpha = number_between("alpha", _recorded("alpha", alpha, curves), 0, 1)
    trials = whole_number("trials", _recorded("trials", trials, curves), 1, MAX_TRIALS)
    figure, (above, below) = panels([2.5, 1.2], gaps=(0, 0.25))
    entries: list[tuple[Artist, str]] = []
    for (label, curve), style in zip(curves.items(), canvas.line_styles(list(curves)), strict=True):
        style |= {"markersize": 3.5, "markevery": -(-len(curve) // _MOST_MARKERS)}
        (line,) = above.plot(curve["n"].to_numpy(), curve["power"].to_numpy(), linewidth=1.3, **style)
        below.plot(curve["n"].to_numpy(), curve["type1_error"].to_numpy(), linewidth=0.9, **style)
        if label != "":
            entries.append((line, plain(label)))
    if power is not None:
        power = number_between("power", power, 0, 1)
        line = above.axhline(power, color=canvas.INK, linestyle=":", linewidth=1)
        entries.append((line, f"Target power, {100 * power:.6g}%"))
    if n is not None:
        n = whole_number("n", n, 1, MAX_PATIENTS)
        entries.append((above.axvline(n, color=canvas.INK, linestyle="--", linewidth=1), f"{n:,} patients"))
    entries.append(_tolerance_band(below, alpha, trials, curves))
    above.set_ylim(0, 1.03)
    _fit_to_the_rise(above, curves, n)
    below.set_xlim(above.get_xlim())
    above.set_xticks([])
    ticks(above.yaxis, 6, "%")
    ticks(below.xaxis, 8, whole=True)
    ticks(below.yaxis, 4, "%")
    above.grid(axis="y", color=canvas.PALE, linewidth=0.5)
    describe(above, y="Power")
    describe(below, SIZE_LABEL, "Type I error")
    add_legend(figure, entries)
    return figure


def _fit_to_the_rise(axes: Axes, curves: Mapping[object, pd.DataFrame], n: int | None) -> None:
    """The axis ends once every curve has risen, and stays so, to nearly 100%."""
    points = pd.concat(curves.values())
    rising = max(points.loc[~(points["power"] >= _RISEN), "n"].to_numpy().max(initial=0), n or 0)
    beyond = np.unique(points.loc[points["n"] > rising, "n"])
    if len(beyond) > 2:
        first, last = min(points["n"].min(), n or np.inf), beyond[1]
        axes.set_xlim(first - 0.05 * (last - first), last + 0.05 * (last - first))


def _curves(given: Mapping[object, pd.DataFrame | SampleSize]) -> dict[object, pd.DataFrame]:
    curves: dict[object, pd.DataFrame] = {}
    for label, each in given.items():
        frame = each.curve if isinstance(each, SampleSize) else each
        if frame.empty or not {"n", "power", "type1_error"} <= set(frame):
            raise InputError(f"A table lacks rows of n, power and type1_error. Give {_REMEDY}.")
        if "test" not in frame:
            curves[label] = frame
            continue
        for test in frame["test"].unique():
            curves[f"{plain(label)}: {test}".removeprefix(": ")] = frame[frame["test"] == test]
    if any(curve["n"].duplicated().any() for curve in curves.values()):
        raise InputError("A table has several rows for one n. Split it into a dict, or use plot_size_grid.")
    return {label: curve.sort_values("n") for label, curve in curves.items()}


def _recorded(name: str, given: float | None, curves: Mapping[object, pd.DataFrame]) -> object:
    """A guess would put the tolerance band in the wrong place, so there is no default."""
    found = {curve.attrs.get(name) for curve in curves.values()}
    if given is None and (len(found) > 1 or None in found):
        raise InputError(
            f"The tables do not record one value of {name}. Give {name}= for the tolerance band."
        )
    return found.pop() if given is None else given


def _tolerance_band(
    axes: Axes, alpha: float, trials: int, curves: Mapping[object, pd.DataFrame]
) -> tuple[Artist, str]:
    margin = _Z * np.sqrt(alpha * (1 - alpha) / trials)
    band = axes.axhspan(max(alpha - margin, 0), alpha + margin, color=canvas.PALE, linewidth=0, zorder=0)
    axes.axhline(alpha, color=canvas.GREY, linewidth=0.8, zorder=1)
    rates = pd.concat([curve["type1_error"] for curve in curves.values()])
    lowest, highest = min(alpha - 2.5 * margin, rates.min()), max(alpha + 2.5 * margin, rates.max())
    room = 0.06 * (highest - lowest)
    axes.set_ylim(max(lowest, 0) - room, highest + room)
    return band, f"Monte Carlo 95% band around {100 * alpha:.6g}%"

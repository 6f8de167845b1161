"""Bars that are quick to draw however many there are, and scales of days and patients."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike


def rectangles(
    axes: Axes, left: ArrayLike, right: ArrayLike, bottom: ArrayLike, top: ArrayLike, colour: str
) -> Artist:
    """Any number of rectangles as one path, which draws far faster than a patch each."""
    left, right, bottom, top = np.broadcast_arrays(left, right, bottom, top)
    corners = np.stack([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    path = Path.make_compound_path_from_polys(corners[(right != left) & (top != bottom)])
    return axes.add_artist(PathPatch(path, facecolor=colour, linewidth=0, snap=False))


def day_bars(axes: Axes, counts: np.ndarray, colour: str, *, sideways: bool = False) -> Artist:
    days = np.arange(len(counts))
    half = 0.42 if len(counts) < 130 else 0.5
    across, along = (days - half, days + half), (0, counts)
    return (
        rectangles(axes, *along, *across, colour) if sideways else rectangles(axes, *across, *along, colour)
    )


def round_sizes(lowest: float, highest: float) -> np.ndarray:
    """Up to nine round numbers of patients between these, evenly spaced on a log scale if it matters."""
    if highest < 3 * lowest:
        sizes = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(lowest, highest))
        return sizes[(sizes > lowest) & (sizes < highest)]
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        sizes = np.unique(np.outer(10.0 ** np.arange(9), steps).round())
        if len(sizes := sizes[(sizes > lowest) & (sizes < highest)]) <= 9:
            break
    return sizes


def day_limits(window: int) -> tuple[float, float]:
    margin = max(0.8, window / 80)
    return -margin, window + margin

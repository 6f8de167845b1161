"""Bars and day axes that stay quick to draw however many days or patients there are."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path


def rectangles(axes: Axes, left: Any, right: Any, bottom: Any, top: Any, colour: str) -> Artist:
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


def day_limits(window: int) -> tuple[float, float]:
    margin = max(0.8, window / 80)
    return -margin, window + margin

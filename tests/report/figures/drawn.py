"""Reading back what a figure shows."""

from xml.etree import ElementTree

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import same_color
from matplotlib.patches import PathPatch

from dahjax.report.figures.canvas import svg_text


def texts(figure):
    return [text for text in ElementTree.fromstring(svg_text(figure)).itertext() if text.strip()]


def boxes(axes, colour):
    """A row of left, bottom, right and top for each rectangle of this colour."""
    patches = [each for each in axes.patches if type(each) is PathPatch and same_color(each.get_fc(), colour)]
    corners = np.concatenate([patch.get_path().vertices.reshape(-1, 5, 2)[:, :4] for patch in patches])
    return np.hstack([corners.min(axis=1), corners.max(axis=1)])


def assert_fits(figure):
    """No label is cut off by the edge, and the legend covers no panel."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    left, bottom, right, top = figure.get_tightbbox(renderer).extents
    assert min(left, bottom, figure.get_figwidth() - right, figure.get_figheight() - top) >= 0
    for legend in figure.legends:
        assert not any(legend.get_window_extent(renderer).overlaps(axes.bbox) for axes in figure.axes)

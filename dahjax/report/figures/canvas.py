"""What every figure shares: colours, a layout in inches, plain text, and inline SVG.

Margins are fixed, because a layout engine draws a figure several times over to measure it.
"""

import hashlib
import io
import math
import re
import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any, TypeAlias, TypeGuard, TypeVar

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from dahjax.checks.comparison import MODEL_NAMES, Key, model_label
from dahjax.errors import InputError

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, YELLOW = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442",
)  # fmt: skip
INK, DIM, GREY, SILVER, PALE = "#222222", "#6B6B6B", "#9A9A9A", "#BDBDBD", "#E2E2E2"
WIDTH = 7.0
FONT_SIZE = 9
SIZE_LABEL = "Patients in the trial, all arms together"
Style = dict[str, Any]  # keywords for matplotlib
Item = TypeVar("Item")
Labelled: TypeAlias = Item | Mapping[Any, Item]
PLAIN: Style = {"parse_math": False, "usetex": False, "fontsize": FONT_SIZE, "color": INK}

_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv>"
_LETTER_INCHES, _LINE_INCHES = 0.064, 0.2
_LONGEST_LABEL = 80
_MOST_SERIES = len(_COLOURS) * len(_DASHES)
# matplotlib's settings belong to the whole process.
_settings = threading.RLock()

Legend = Sequence[tuple[Artist, str]]


class Canvas(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        return svg_text(self)


def _is_key(label: object) -> TypeGuard[Key]:
    return isinstance(label, tuple) and len(label) == 2 and label[0] in MODEL_NAMES


def plain(label: object, longest: int = _LONGEST_LABEL) -> str:
    """One line of printable text. The middle of a long label goes, since labels often differ at the end."""
    text = model_label(*label) if _is_key(label) else str(label)
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - (longest + 1) // 2 :]}"


def panel_title(label: object, columns: int) -> str:
    """`label` on one or two lines that fit over one of `columns` panels."""
    text, room = plain(label), 90 // columns
    if len(text) <= room:
        return text
    first = text.partition(", ")[0] + "," if 0 < text.find(", ") < room else textwrap.wrap(text, room)[0]
    return f"{first}\n{plain(text[len(first) :].strip(), room)}"


def require_kind(name: str, item: object, kinds: type | tuple[type, ...], remedy: str) -> None:
    if not isinstance(item, kinds):
        raise InputError(f"{name} cannot be a {type(item).__name__}. Give {remedy}.")


def labelled(
    name: str, items: Labelled[Item], kinds: type | tuple[type, ...], remedy: str
) -> dict[object, Item]:
    """A mapping from labels to `kinds`. A single item has an empty label."""
    found: dict[object, Item] = dict(items) if isinstance(items, Mapping) else {"": items}
    if not 0 < len(found) <= _MOST_SERIES:
        raise InputError(f"{name} has {len(found)} entries. Give from 1 to {_MOST_SERIES}.")
    for item in found.values():
        require_kind(name, item, kinds, f"{remedy}, or a dict of them by label")
    return found


def line_styles(labels: Sequence[object]) -> list[Style]:
    """A colour, dash and marker for each label. A compared model keeps its colour in every figure."""
    keys = [label for label in labels if _is_key(label)]
    if len(keys) == len(labels):
        both = {model for model, stay in keys if stay != 0}
        places = [(list(MODEL_NAMES).index(model), int(stay == 0 and model in both)) for model, stay in keys]
    else:
        places = [(index % len(_COLOURS), index // len(_COLOURS)) for index in range(len(labels))]
    return [
        {"color": _COLOURS[hue], "marker": _MARKERS[hue], "linestyle": _DASHES[dash % len(_DASHES)]}
        for hue, dash in places
    ]


def panels(
    heights: Sequence[float],
    widths: Sequence[float] = (1,),
    *,
    left: float = 0.75,
    right: float = 0.2,
    top: float = 0.15,
    gaps: tuple[float, float] = (0.55, 0.55),
    count: int | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure and its first `count` panels, row by row. `widths` are shares, and all else is inches."""
    height = top + sum(heights) + gaps[1] * (len(heights) - 1) + 0.55
    figure = Canvas((WIDTH, height), facecolor="white")
    figure.set_layout_engine("none")
    inches = np.array(widths) / sum(widths) * (WIDTH - left - right - gaps[0] * (len(widths) - 1))
    starts = left + np.cumsum(inches + gaps[0]) - inches - gaps[0]
    bottoms = height - top + gaps[1] - np.cumsum(np.array(heights) + gaps[1])
    boxes = [
        (start / WIDTH, bottom / height, wide / WIDTH, high / height)
        for bottom, high in zip(bottoms, heights, strict=True)
        for start, wide in zip(starts, inches, strict=True)
    ]
    return figure, [_styled(figure.add_axes(box, facecolor="white")) for box in boxes[:count]]


def small_multiples(count: int, height: float, **margins: Any) -> tuple[Figure, list[Axes], int]:
    """`count` equal panels in rows of up to three, and how many a row holds."""
    columns = 2 if count == 4 else min(count, 3)
    return *panels([height] * math.ceil(count / columns), [1] * columns, count=count, **margins), columns


def _styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=FONT_SIZE - 1, color=GREY, labelcolor=INK, length=3)
    # Labels and titles with a place of their own spare matplotlib from measuring every tick.
    axes.set_title("", y=1, pad=0)
    figure = axes.get_figure(root=True)
    axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-0.28))
    axes.yaxis.set_label_coords(0, 0.5, offset_copy(axes.transAxes, figure, x=-0.52))
    return axes


def describe(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y, **PLAIN)
    axes.set_title(title, y=1, pad=6, **PLAIN)


def ticks(axis: Axis, count: int = 6, style: str = ",.10g", *, whole: bool = False) -> None:
    """At most `count` intervals, with labels in the format `style`. "%" shows shares as percentages."""

    def text(value: float, _: object) -> str:
        value = round(value, 12) + 0.0
        return (f"{100 * value:.6g}%" if style == "%" else format(value, style)).replace("-", "−")

    axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2))
    axis.set_major_formatter(FuncFormatter(text))


def add_legend(figure: Figure, entries: Legend) -> None:
    """Make the figure taller, and put the legend in the new space above its panels."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    widths = np.array([len(label) * _LETTER_INCHES + 0.48 for label in labels])
    columns = max(
        count
        for count in range(1, len(labels) + 1)
        if count == 1 or sum(column.max() for column in np.array_split(widths, count)) <= WIDTH
    )
    old = figure.get_figheight()
    new = old + _LINE_INCHES * math.ceil(len(labels) / columns) + 0.05
    figure.set_figheight(new)
    for axes in figure.axes:
        x, y, wide, high = axes.get_position(original=True).bounds
        axes.set_position((x, y * old / new, wide, high * old / new))
    # Labels are set afterwards, because a legend may drop one that starts with an underscore.
    legend = figure.legend(
        handles, [" "] * len(labels), loc="upper center", ncols=columns, frameon=False, columnspacing=1.4,
        fontsize=FONT_SIZE - 0.5, handletextpad=0.6,
    )  # fmt: skip
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN | {"fontsize": FONT_SIZE - 0.5})


@contextmanager
def default_settings() -> Iterator[None]:
    """As if the user had no matplotlibrc and had changed no setting."""
    defaults: Any = {
        name: matplotlib.rcParamsDefault[name] for name in matplotlib.rcParamsDefault if name != "backend"
    }
    with _settings, matplotlib.rc_context(defaults):
        yield


def svg_text(figure: Figure, description: str = "") -> str:
    """`figure` as an `<svg>` element for a page: the same every time, with ids that no other figure has."""
    buffer = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "dahjax", "svg.image_inline": True}
    with _settings, matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg = buffer.getvalue()
    # An inline style sheet would reach the whole page.
    svg = re.sub(r"<defs>\s*<style.*?</defs>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    prefix = "f" + hashlib.sha256((description + svg).encode()).hexdigest()[:8]

    def tidy(tag: re.Match[str]) -> str:
        text = re.sub(r'(\bid="|href="#|url\(#)', rf"\1{prefix}-", re.sub(r'^<g id="[^"]*"', "<g", tag[1]))
        return re.sub(r"(\.\d\d)\d+(?=\s)", r"\1", text).replace(" \n", " ") if ' d="' in text else text

    name = f' aria-label="{escape(description)}"' if description else ""
    svg = re.sub(r"(<[^>]*>)(?:\n *)?", tidy, svg)
    return svg.replace("<svg", f'<svg role="img"{name} stroke-linejoin="round"', 1)

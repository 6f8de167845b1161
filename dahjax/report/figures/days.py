"""The distribution of DAH, and of the stay and care that make it up."""

import jax
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dahjax.data.components import followed_pilot
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.limits import checked_window, whole_number
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import (
    Labelled,
    add_legend,
    describe,
    labelled,
    line_styles,
    panels,
    plain,
    ticks,
)
from dahjax.report.figures.shapes import day_bars, day_limits

STAY_COLOUR, CARE_COLOUR, DEATH_COLOUR, MINIMUM_COLOUR = canvas.ORANGE, canvas.BLUE, canvas.INK, canvas.PURPLE


def plot_dah(
    pilot: pd.DataFrame | None = None,
    models: Labelled[Model | Fit] | None = None,
    *,
    window: int | None = None,
    min_stay: int = 0,
) -> Figure:
    """Bars of the pilot's DAH, with deaths apart from other zeros, and a line for each model or fit.

    `models` maps labels to models. `window` is needed only without them. The days that `min_stay` rules
    out are shaded.
    """
    if pilot is None and models is None:
        raise InputError("There is nothing to draw. Give a pilot, models or both.")
    given: dict[object, Model | Fit] = (
        {} if models is None else labelled("models", models, (Model, Fit), "a model or a fit")
    )
    pmfs = {label: _pmf(model) for label, model in given.items()}
    windows = {len(pmf) - 1 for pmf in pmfs.values()} | (
        set() if window is None else {checked_window(window)}
    )
    if len(windows) != 1:
        found = f"The windows differ: {sorted(windows)}" if windows else "The window is not known"
        raise InputError(f"{found}. Give one window, in days.")
    window = windows.pop()
    min_stay = whole_number("min_stay", min_stay, 0, window)

    figure, (axes,) = panels([2.5])
    entries, patients, highest = [], 1, 0
    if pilot is not None:
        pilot, follow_up = followed_pilot(pilot, window=window, min_stay=0, uses_care=False)
        weights = follow_up.weights() if follow_up else None
        entries, counts = dah_bars(axes, pilot, window, weights), np.bincount(pilot["dah"], weights)
        patients, highest = counts.sum(), counts.max()
    spacing = max(1, len(pmfs) * window // 100)
    for index, ((label, pmf), style) in enumerate(zip(pmfs.items(), line_styles(list(pmfs)), strict=True)):
        style |= {"markersize": 2.8, "markevery": (index % spacing, spacing)}
        (line,) = axes.plot(np.arange(window + 1), patients * pmf, linewidth=1.1, **style)
        entries.append((line, plain(label) or "Model"))
        highest = max(highest, patients * pmf.max())
    if min_stay:
        span = (window - min_stay + 0.5, window + 0.5)
        shade = axes.axvspan(*span, color=MINIMUM_COLOUR, alpha=0.25, linewidth=0, zorder=0)
        entries.append((shade, "Ruled out by the minimum stay"))
    axes.set(xlim=day_limits(window), ylim=(0, 1.05 * highest))
    ticks(axes.xaxis, 10, whole=True)
    ticks(axes.yaxis, 5, "%" if pilot is None else ",.0f", whole=pilot is not None)
    unit = "Share of patients" if pilot is None else "Patients"
    describe(axes, f"Days alive and at home, of {window}", unit)
    add_legend(figure, entries)
    return figure


def dah_bars(
    axes: Axes, pilot: pd.DataFrame, window: int, weights: np.ndarray | None = None
) -> list[tuple[Artist, str]]:
    """With `weights`, the patients stand for those whose follow-up ended early too."""
    each, source = (np.ones(len(pilot)), "Pilot") if weights is None else (weights, "Weighted pilot")
    counts = np.bincount(pilot["dah"], each, window + 1)
    dead = np.bincount(pilot["dah"], each * pilot.get("died", 0), window + 1)
    name = f"{source}: survivors" if dead.any() else source
    entries = [(day_bars(axes, counts, canvas.SILVER), f"{name} ({counts.sum() - dead.sum():,.0f})")]
    if dead.any():
        entries.append((day_bars(axes, dead, DEATH_COLOUR), f"{source}: deaths ({dead.sum():,.0f})"))
    return entries


def _pmf(model: Model | Fit) -> np.ndarray:
    with jax.enable_x64():
        pmf = np.asarray(in_float64(model.model() if isinstance(model, Fit) else model).pmf())
    if pmf.ndim != 1:
        raise InputError(f"A model has parameters of shape {pmf.shape[:-1]}. Give one model, or a Mixture.")
    return pmf


def plot_components(pilot: pd.DataFrame, *, window: int) -> Figure:
    """Survivors' later care against their initial stay, with the bars of each in the margins.

    A larger dot holds more patients. Nobody can lie above the line, where the window is used up.
    """
    # Survivors all have the same follow-up weight.
    pilot = followed_pilot(pilot, window=window, min_stay=0, uses_care=False)[0]
    window = checked_window(window)
    if "initial_stay" not in pilot:
        raise InputError("The pilot has no initial_stay, so it has no components to draw. Use plot_dah.")
    survivors = pilot[pilot["died"] == 0]
    stay = survivors["initial_stay"].to_numpy()
    stays = np.bincount(stay, minlength=window + 1)
    if "care_days" not in pilot:
        figure, (below,) = panels([2.5])
    else:
        figure, (beside, joint, corner, below) = panels([3.4, 1.2], [1.4, 4], gaps=(0.55, 0.35))
        corner.remove()
        care = survivors["care_days"].to_numpy()
        cares = np.bincount(care, minlength=window + 1)
        day_bars(beside, cares, CARE_COLOUR, sideways=True)
        beside.set(xlim=(0, 1.05 * cares.max()), ylim=day_limits(window))
        ticks(beside.xaxis, 3, whole=True)
        ticks(beside.yaxis, 10, whole=True)
        describe(beside, "Patients", "Later care (days)")
        _scatter(joint, stay, care, window)
    day_bars(below, stays, STAY_COLOUR)
    below.set(xlim=day_limits(window), ylim=(0, 1.05 * stays.max()))
    ticks(below.xaxis, 10, whole=True)
    ticks(below.yaxis, 4, whole=True)
    describe(below, f"Initial stay (days) of {len(stay):,} survivors", "Patients")
    return figure


def _scatter(axes: Axes, stay: np.ndarray, care: np.ndarray, window: int) -> None:
    # Cells of a long window are merged, so that a large pilot does not need a dot a patient.
    step = 1 if len(stay) <= 5000 else -(-window // 100)
    _, first, counts = np.unique(
        stay // step * (window + 1) + care // step, return_index=True, return_counts=True
    )
    classes = np.ceil(5 * np.log(counts) / np.log(max(counts.max(), 32)))
    for size in np.unique(classes):
        shown = first[classes == size]
        axes.plot(stay[shown], care[shown], "o", ms=2.8 + 1.1 * size, color=canvas.INK, alpha=0.5, mew=0)
    axes.plot([0, window], [window, 0], color=canvas.GREY, linewidth=1)
    axes.text(0.53, 0.53, f"Stay + care = {window} days", transform=axes.transAxes, **canvas.PLAIN)
    axes.set(xlim=day_limits(window), ylim=day_limits(window))
    ticks(axes.xaxis, 10, whole=True)
    ticks(axes.yaxis, 10, whole=True)

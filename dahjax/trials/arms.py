"""An arm of a trial as the chance of each category that its test tells apart."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.errors import InputError
from dahjax.limits import MAX_WINDOW
from dahjax.models.base import Model, PartsModel
from dahjax.models.batching import batch_shape
from dahjax.models.strata import Strata
from dahjax.trials.analysis.parts import parts_cell, parts_cells

Tree = TypeVar("Tree")


def in_float64(model: Tree) -> Tree:
    """`model` with one dtype for all its numbers, so that one program serves however they were typed."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)


def strata_of(arm: Any) -> tuple[tuple[Any, ...], Any]:
    """The arm's models and their shares of the patients."""
    return (arm.models, arm.shares) if isinstance(arm, Strata) else ((arm,), np.ones(1))


def require_one_arm(name: str, arm: Any) -> None:
    for model in strata_of(arm)[0]:
        if isinstance(model, PartsModel) and batch_shape(model):
            raise InputError(
                f"{name} has parameters of shape {batch_shape(model)}, so it is many arms. "
                "Average over patients with Mixture(model, weights), or cross scenarios with power_grid."
            )


def categories(model: Model, cells: str) -> Array:
    """The chance of each category: "dah" days, days with "death_worst" below them, or joint "parts"."""
    if cells == "dah":
        return model.pmf()
    death = model._death_probability()
    if cells == "death_worst":
        pmf = model.pmf()
        return jnp.concatenate([death[None], jnp.maximum(pmf[:1] - death, 0), pmf[1:]])
    table = model._survivor_table()
    window = table.shape[0] - 1
    cell = parts_cell(False, *np.indices(table.shape), window)
    return jnp.zeros(parts_cells(window), table.dtype).at[cell].add(table).at[0].set(death)


_categories = partial(jax.jit, static_argnames="cells")(categories)


def checked_categories(name: str, arm: Any, cells: str) -> np.ndarray:
    """(strata, categories) in float64, for a model or anything else with a `pmf()`."""
    if not callable(getattr(arm, "pmf", None)):
        hint = "Give its .treated." if hasattr(arm, "treated") else "Give a model, such as fit.model()."
        raise InputError(f"{name} is a {type(arm).__name__}, which has no pmf(). {hint}")
    require_one_arm(name, arm)
    with jax.enable_x64():
        if isinstance(arm, Model):
            compute = partial(_categories, cells=cells) if cells != "dah" else Model.pmf
            table = np.stack([compute(in_float64(model)) for model in strata_of(arm)[0]])
        elif cells == "dah":
            table = _own_pmf(name, arm)[None]
        else:
            raise InputError(f"{name} has only a pmf, which hides its deaths. Give one of dahjax's models.")
    totals = table.sum(-1, keepdims=True)
    if not (np.all(table >= 0) and np.all(abs(totals - 1) < 1e-4)):
        raise InputError(
            f"The pmf of {name} has the least value {table.min():g} and the sum {totals.min():g}. "
            "Give probabilities that add up to 1."
        )
    return table / totals


def _own_pmf(name: str, arm: Any) -> np.ndarray:
    try:
        pmf = np.asarray(arm.pmf(), np.float64)
    except TypeError as error:
        raise InputError(
            f"{name} is a {type(arm).__name__}, whose pmf() fails ({error}). Give a whole model of DAH."
        ) from error
    if pmf.ndim != 1 or not 2 <= pmf.size <= MAX_WINDOW + 1:
        raise InputError(f"The pmf of {name} has shape {pmf.shape}. Give one chance a day, from 0 to the window.")
    return pmf


def days_of(cells: str, size: int) -> np.ndarray:
    """The days alive and at home in each of `size` categories."""
    return np.maximum(np.arange(size) - (cells == "death_worst"), 0)

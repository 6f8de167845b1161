"""An arm of a trial as the chance of each category that its test tells apart."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.analysis.joint_parts import parts_cell, parts_cells
from dahjax.controls.tabulated import as_arm
from dahjax.distributions.links import LOGIT
from dahjax.effects import kinds
from dahjax.errors import InputError
from dahjax.limits import MAX_WINDOW
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.models.strata import require_one_arm, strata_of
from dahjax.runtime.compiling import cached_jit

_LONGEST_JOINT_WINDOW = 366


def has_parts(arm: object) -> bool:
    """Whether a test of parts can be simulated for this arm."""
    return isinstance(arm, Model) and kinds.has_parts(arm) and arm.window <= _LONGEST_JOINT_WINDOW


def categories(model: Model, cells: str) -> Array:
    """The chance of each category: "dah" days, days with "death_worst" below them, or "joint" parts."""
    if cells == "dah":
        return model.pmf()
    if cells == "death_worst":
        return kinds.death_worst_chances(model)
    window = model.window
    if window > _LONGEST_JOINT_WINDOW:
        raise InputError(
            f"The test 'parts' is simulated for windows of up to {_LONGEST_JOINT_WINDOW} days, not {window}. "
            "Choose another test."
        )
    _, stay, care = _joint_cells(window)
    return jnp.concatenate([model._death_probability()[None], model._survivor_table()[stay, care]])


def _joint_cells(window: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A survivor's possible days at home, stay and care.

    They are in order of days at home, so that the same random numbers give the same trials as for any test.
    """
    stay, care = np.indices((window + 1, window + 1)).reshape(2, -1)
    days = window - stay - care
    order = np.argsort(days, kind="stable")[np.sum(days < 0) :]
    return days[order], stay[order], care[order]


def _joint_window(size: int) -> int:
    return math.isqrt(2 * (size - 1)) - 1


def joint_to_parts(counts: Array) -> Array:
    """Counts in the joint categories, in the cells that the test of parts reads."""
    window = _joint_window(counts.shape[-1])
    cell = np.append(0, parts_cell(False, *_joint_cells(window)[1:], window))
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(counts, -1, 0), cell, parts_cells(window)), 0, -1)


_categories = cached_jit(static="cells")(categories)


def checked_categories(name: str, arm: object, cells: str) -> np.ndarray:
    """(strata, categories) in float64, for a model or anything else with a `pmf()`."""
    arm = as_arm(arm)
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
        raise InputError(
            f"The pmf of {name} has shape {pmf.shape}. Give one chance a day, from 0 to the window."
        )
    return pmf


def days_of(cells: str, size: int) -> np.ndarray:
    """The days alive and at home in each of `size` categories."""
    if cells == "joint":
        return np.append(0, _joint_cells(_joint_window(size))[0])
    return np.maximum(np.arange(size) - (cells == "death_worst"), 0)


def odds_shifted(chances: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """`chances` by (stratum, category), with the odds of a better category raised by each of `log_odds`."""
    logits = LOGIT.forward(np.minimum(np.cumsum(chances, axis=-1), 1))
    logits[np.cumsum(chances[:, ::-1], axis=-1)[:, ::-1] - chances <= 0] = np.inf
    cdf = LOGIT.inverse(logits[None] - log_odds[:, None, None])
    return np.maximum(np.diff(cdf, axis=-1, prepend=0), 0)

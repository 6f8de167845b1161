"""How much dahjax accepts, and the checks that refuse a number outside its range."""

import math
from collections.abc import Iterable, Sized
from numbers import Real
from typing import Any, TypeGuard

from dahjax.errors import InputError

MAX_WINDOW = 1_100
MAX_ROWS = 20_000_000
MAX_TRIALS = 100_000_000
MAX_PATIENTS = 100_000_000
MAX_SCENARIOS = 100_000
MAX_TREATMENTS = 10
MAX_SIZES = 10_000
MAX_GRID_CELLS = 1_000_000
MAX_GRID_CHANCES = 20_000_000
MAX_TALLIES = 40_000_000
MAX_REPLICATES = 100_000
MAX_ADJUSTED_TERMS = 100
MAX_ADJUSTED_CELLS = 20_000_000
MAX_CLUSTER_SIZE = 1_000_000
MAX_PERIODS = 60
MAX_CLUSTER_PERIODS = 20_000
MAX_UPLOAD_BYTES = 100_000_000
MAX_WHOLE_TRIAL = 200_000
MAX_SIMULATED_PATIENTS = 30_000_000
MAX_SEED = 2**63 - 1


def _is_finite_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _plain(value: Any) -> object:
    """A NumPy or JAX scalar as the Python number that it holds."""
    return value.item() if getattr(value, "shape", None) == () else value


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    """`value` as an int, if it is a whole number in `lowest..highest`."""
    value = _plain(value)
    if not _is_finite_number(value) or value != int(value) or not lowest <= value <= highest:
        raise InputError(f"{name} is {value!r}. Give a whole number from {lowest:,} to {highest:,}.")
    return int(value)


def number_between(name: str, value: object, lowest: float, highest: float) -> float:
    """`value` as a float, if it lies strictly between `lowest` and `highest`."""
    value = _plain(value)
    if not _is_finite_number(value) or not lowest < value < highest:
        raise InputError(f"{name} is {value!r}. Give a number above {lowest:g} and below {highest:g}.")
    return float(value)


def number_from(name: str, value: object, lowest: float, highest: float) -> float:
    """`value` as a float, if it lies in `lowest..highest`, ends included."""
    value = _plain(value)
    if not _is_finite_number(value) or not lowest <= value <= highest:
        raise InputError(f"{name} is {value!r}. Give a number from {lowest:g} to {highest:g}.")
    return float(value)


def checked_window(window: object) -> int:
    return whole_number("window", window, 1, MAX_WINDOW)


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, MAX_SEED)


def as_list(name: str, values: Any) -> list[Any]:
    """One value or a flat collection of them, as a list that is not empty."""
    if isinstance(values, str | bytes | dict) or not isinstance(_plain(values), Iterable):
        return [values]
    if isinstance(values, Sized) and not 0 < len(values) <= MAX_GRID_CELLS:
        raise InputError(f"{name} has {len(values):,} values. Give from 1 to {MAX_GRID_CELLS:,}.")
    return list(values) or as_list(name, [])
